// The header by which any Kafka producer schedules a message.

export const DELIVER_AT = "sublet-deliver-at";
export const MAX_SCHEDULE_MS = 400 * 24 * 3_600_000;

/** As seconds, these lie from 2001 to 5138. As milliseconds they end in 1973, which no one means. */
const SECONDS = { from: 1e9, to: 1e11 };
const MAX_VALUE_BYTES = 100;
const SHOWN_CHARS = 40;
const ZERO = 48;
const NUMBER = /^\d+(\.\d+)?$/;
/** RFC 3339, and what Java prints for a time with no seconds or with the name of its zone. */
const TIME = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d)(?::(\d\d(?:\.\d+)?))?(Z|[+-]\d\d:?\d\d)?(?:\[[^\]]+\])?$/i;

/** What is wrong with a time, in words that follow its name. */
export interface BadTime {
  readonly error: string;
}

/** Milliseconds since 1970, rounded up. The limit counts from `fromWallMs`. */
export function readDeliverAt(value: Uint8Array | null, fromWallMs: number): number | BadTime {
  if (value === null || value.length === 0) return { error: "has no value" };
  const plain = readDigits(value);
  if (plain !== undefined && objectTo(plain, fromWallMs, true) === undefined) return plain;
  const text = Buffer.from(value.buffer, value.byteOffset, Math.min(value.length, MAX_VALUE_BYTES)).toString("latin1");
  const found = value.length > MAX_VALUE_BYTES ? undefined : parse(text.trim());
  const why = typeof found === "number" ? objectTo(found, fromWallMs, NUMBER.test(text.trim())) : found;
  if (typeof found === "number" && why === undefined) return found;
  const what = why ?? "is neither Unix milliseconds as text nor a time such as 2027-01-31T08:00:00Z";
  return { error: `is ${quote(text)}, which ${what}` };
}

/** Why a time that has been read may not be used, in words that follow "which". */
export function objectTo(atMs: number, fromWallMs: number, isNumber: boolean): string | undefined {
  if (isNumber && atMs >= SECONDS.from && atMs < SECONDS.to) return "looks like seconds: write milliseconds";
  if (atMs <= fromWallMs + MAX_SCHEDULE_MS) return undefined;
  const hint = isNumber && atMs >= SECONDS.from * 1e6 ? ": write milliseconds, not microseconds or nanoseconds" : "";
  return `is more than 400 days ahead${hint}`;
}

/** The usual form, read without making a string. */
function readDigits(value: Uint8Array): number | undefined {
  let number = 0;
  for (let at = 0; at < value.length; at++) {
    const digit = (value[at] as number) - ZERO;
    if (digit < 0 || digit > 9) return undefined;
    number = number * 10 + digit;
  }
  return number;
}

function parse(text: string): number | string | undefined {
  if (NUMBER.test(text)) return Math.ceil(Number(text));
  const [, date, minute, seconds = "0", zone] = TIME.exec(text) ?? [];
  if (date === undefined) return undefined;
  if (zone === undefined) return "has no time zone: end it with Z or an offset such as +02:00";
  const ms = Date.parse(`${date}T${minute}${zone.toUpperCase()}`);
  // Date.parse rolls 30 February over into March. A minute with a leap second has 61.
  if (Number.isNaN(ms) || Number(seconds) >= 61 || !new Date(`${date}T00:00Z`).toISOString().startsWith(date))
    return undefined;
  const [whole, fraction = ""] = seconds.split(".");
  const roundsUp = /[1-9]/.test(fraction.slice(3));
  return ms + Number(whole) * 1000 + Number(fraction.slice(0, 3).padEnd(3, "0")) + Number(roundsUp);
}

function quote(text: string): string {
  const escaped = text
    .slice(0, SHOWN_CHARS)
    .replace(/[^ -~]|["\\]/g, (char) => `\\x${char.charCodeAt(0).toString(16).padStart(2, "0")}`);
  return `"${escaped}${text.length > SHOWN_CHARS ? "…" : ""}"`;
}
