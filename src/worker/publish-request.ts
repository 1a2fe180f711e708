import { types } from "node:util";
import { durationFromMs, timestampFromMs } from "@bufbuild/protobuf/wkt";
import type { Header, PublishMessage, PublishRequest } from "../../gen/sublet/v1/dispatch_pb.js";
import { kindOf, meantBy, numberOrKindOf, quote, tagOf } from "./slips.js";
import { warnOnce } from "./warnings.js";

// Plain JavaScript can pass anything, and on the wire a missing value is a tombstone, which deletes its key.
// So nothing here trusts the types. No error quotes a key or a value, since errors end up in logs.

type Fields = Readonly<Record<string, unknown>>;

const FIELDS = ["key", "value", "headers", "partition", "timestampMs", "deliverAt", "delayMs"];
/** What other clients call the fields, in lower case. */
const OTHER_NAMES = new Map([
  ["partitionkey", "key"],
  ["partitionid", "partition"],
  ["delayseconds", "delayMs"],
  ["deliverafter", "delayMs"],
  ["deliveratms", "deliverAt"],
  ["runat", "deliverAt"],
  ["scheduledat", "deliverAt"],
]);
const MAX_PARTITION = 2 ** 31 - 1;
/** The end of the year 9999. */
const MAX_TIMESTAMP_MS = 253_402_300_799_999;

const MESSAGE_FORM =
  'Write { value: "text" } or { value: JSON.stringify(data) }, or { key, value: null } for a tombstone';
const HEADERS_FORM = 'Write headers as { name: "value" }, [["name", "value"]], a Map or a Headers';
const OPTIONS_FORM = "Write { atomic: true }, or leave the options out";

/** Checks the arguments of `publish`, and gives the request. Throws a TypeError that shows the right form. */
export function toPublishRequest(topic: unknown, outgoing: unknown, options: unknown): PublishRequest {
  if (typeof topic !== "string" || topic === "")
    throw new TypeError(`topic is ${kindOf(topic)}, not a name. Write publish("orders", { value: "text" })`);
  // Array.from visits holes, which map skips.
  const messages = Array.isArray(outgoing)
    ? Array.from(outgoing, (message, index) => toMessage(message, `messages[${index}]`))
    : [toMessage(outgoing, "message")];
  return { $typeName: "sublet.v1.PublishRequest", topic, messages, atomic: isAtomic(options ?? {}) };
}

function toMessage(message: unknown, place: string): PublishMessage {
  if (!hasFields(message)) throw new TypeError(`${place} is ${kindOf(message)}. ${MESSAGE_FORM}`);
  const key = toBytes(message.key, `${place}.key`);
  const value = toBytes(message.value, `${place}.value`);
  const headers = message.headers === undefined ? [] : toHeaders(message.headers ?? [], `${place}.headers`);
  const unknownNames = Object.keys(message).filter((name) => !FIELDS.includes(name));
  if (message.value === undefined) {
    // `{ key }` can only mean a tombstone. `value: undefined` is what a failed lookup gives.
    if ("value" in message) throw new TypeError(`${place}.value is undefined. ${MESSAGE_FORM}`);
    if (unknownNames[0] !== undefined)
      throw new TypeError(`${place} has ${quote(unknownNames[0])} but no value. ${MESSAGE_FORM}`);
    if (key === undefined && headers.length === 0) throw new TypeError(`${place} has no value. ${MESSAGE_FORM}`);
  }
  // The types let a message have fields of the caller's own, so a likely slip is only warned of.
  for (const name of unknownNames) {
    const meant = meantBy(name, { known: FIELDS, others: OTHER_NAMES });
    if (meant !== undefined && message[meant] === undefined && message[name] !== undefined)
      warnOnce(`publish: a message has ${quote(name)}, which is not sent: did you mean "${meant}"?`);
  }
  const partition = toWhole(message.partition, `${place}.partition`, MAX_PARTITION);
  const timestampMs = toWhole(message.timestampMs, `${place}.timestampMs`, MAX_TIMESTAMP_MS);
  // As a literal, it spares the protobuf library a walk over its fields.
  return {
    $typeName: "sublet.v1.PublishMessage",
    key,
    value,
    headers,
    partition,
    timestampMs: timestampMs === undefined ? undefined : BigInt(timestampMs),
    ...toSchedule(message, place),
  };
}

function toSchedule({ deliverAt, delayMs }: Fields, place: string): Pick<PublishMessage, "deliverAt" | "delay"> {
  if (deliverAt === undefined && delayMs === undefined) return {};
  const toMs = (given: unknown, name: string, form: string): number | undefined => {
    if (given === undefined || given === null) return undefined;
    const ms = typeof given === "number" || (name === "deliverAt" && types.isDate(given)) ? Number(given) : Number.NaN;
    // The server refuses what is too far ahead, by its own clock.
    if (Number.isFinite(ms)) return Math.ceil(Math.min(MAX_TIMESTAMP_MS, Math.max(0, ms)));
    const what =
      typeof given === "number"
        ? given
        : types.isDate(given) && name === "deliverAt"
          ? "an invalid Date"
          : kindOf(given);
    throw new TypeError(`${place}.${name} is ${what}, not ${form}`);
  };
  const atMs = toMs(deliverAt, "deliverAt", "a Date or milliseconds since 1970");
  const inMs = toMs(delayMs, "delayMs", "a number of milliseconds");
  if (atMs !== undefined && inMs !== undefined)
    throw new TypeError(`${place} has both deliverAt and delayMs. Give one`);
  if (atMs !== undefined) return { deliverAt: timestampFromMs(atMs) };
  return inMs === undefined ? {} : { delay: durationFromMs(inMs) };
}

function toBytes(given: unknown, place: string): Uint8Array | undefined {
  if (given === undefined || given === null) return undefined;
  if (typeof given === "string") return Buffer.from(given);
  if (types.isUint8Array(given)) return given;
  if (types.isInt8Array(given) || types.isUint8ClampedArray(given))
    return new Uint8Array(given.buffer, given.byteOffset, given.byteLength);
  throw new TypeError(`${place} is ${kindOf(given)}, not a string, a Uint8Array or null. ${conversionOf(given)}`);
}

function conversionOf(given: unknown): string {
  if (types.isAnyArrayBuffer(given)) return "Write new Uint8Array(buffer)";
  if (ArrayBuffer.isView(given)) return "Write new Uint8Array(view.buffer, view.byteOffset, view.byteLength)";
  if (types.isDate(given)) return "Write date.toISOString()";
  if (types.isPromise(given)) return "Put await before it";
  return typeof given === "object" ? "Write JSON.stringify(data)" : "Write String(data)";
}

function toHeaders(given: unknown, place: string): Header[] {
  const hasPairs = Array.isArray(given) || types.isMap(given) || tagOf(given) === "Headers";
  const pairs = hasPairs ? (given as Iterable<unknown>) : hasFields(given) ? Object.entries(given) : undefined;
  if (pairs === undefined) throw new TypeError(`${place} is ${kindOf(given)}. ${HEADERS_FORM}`);
  return Array.from(pairs, (pair, index) => {
    if (!Array.isArray(pair) || pair.length !== 2 || typeof pair[0] !== "string")
      throw new TypeError(`${place}[${index}] is not a pair of a name and a value. ${HEADERS_FORM}`);
    return { $typeName: "sublet.v1.Header", key: pair[0], value: toBytes(pair[1], `${place}[${quote(pair[0])}]`) };
  });
}

/** Also takes what stands for one number and no other: a bigint, a string of digits, or the likes of a Date. */
function toWhole(given: unknown, place: string, max: number): number | undefined {
  if (given === undefined || given === null) return undefined;
  const isNumeric =
    typeof given === "string"
      ? /^\d+$/.test(given)
      : typeof given === "number" || typeof given === "bigint" || types.isDate(given) || hasFields(given);
  const number = isNumeric ? Number(given) : Number.NaN;
  if (Number.isInteger(number) && number >= 0 && number <= max) return number;
  throw new TypeError(`${place} must be a whole number from 0 to ${max}, not ${numberOrKindOf(given)}`);
}

function isAtomic(options: unknown): boolean {
  if (!hasFields(options)) throw new TypeError(`options is ${kindOf(options)}. ${OPTIONS_FORM}`);
  const stray = Object.keys(options).find((name) => FIELDS.includes(name) || !("atomic" in options));
  if (stray !== undefined) {
    const why = FIELDS.includes(stray) ? "belongs in a message" : "is not an option";
    warnOnce(`publish: the options have ${quote(stray)}, which ${why}, and is ignored. ${OPTIONS_FORM}`);
  }
  const atomic = options.atomic ?? false;
  if (atomic === true || atomic === 1 || atomic === "true") return true;
  if (atomic === false || atomic === 0) return false;
  throw new TypeError(`options.atomic is ${kindOf(atomic)}, not true or false. ${OPTIONS_FORM}`);
}

/** True for a literal or an instance of the caller's class, and false for a collection, a Date or a promise. */
function hasFields(given: unknown): given is Fields {
  if (typeof given !== "object" || given === null || Symbol.iterator in given) return false;
  return !types.isPromise(given) && (tagOf(given) === "Object" || Object.keys(given).length > 0);
}
