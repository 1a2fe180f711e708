import type { PublishMessage } from "../../gen/sublet/v1/dispatch_pb.js";
import { DELIVER_AT, objectTo, readDeliverAt } from "../core/deliver-at.js";
import type { Header } from "../core/message.js";
import { invalid } from "./errors.js";

/** A message's headers with its schedule among them. It refuses a time for which a queue would dead-letter the message. */
export function withSchedule(
  { deliverAt, delay }: PublishMessage,
  headers: Header[],
  index: number,
  wallMs: number,
): Header[] {
  const given = headers.findLast(({ key }) => key === DELIVER_AT);
  const byHeader = given === undefined ? undefined : readDeliverAt(given.value, wallMs);
  if (typeof byHeader === "object") throw invalid(`messages[${index}]: the header ${DELIVER_AT} ${byHeader.error}`);
  const asked = deliverAt ?? delay;
  if (asked === undefined) return headers;
  if (deliverAt !== undefined && delay !== undefined)
    throw invalid(`messages[${index}] has both deliver_at and delay: give one`);
  const askedMs = Number(asked.seconds) * 1000 + Math.ceil(asked.nanos / 1e6);
  const atMs = delay === undefined ? Math.max(0, askedMs) : wallMs + Math.max(0, askedMs);
  const why = objectTo(atMs, wallMs, true);
  if (why !== undefined)
    throw invalid(
      delay === undefined
        ? `messages[${index}].deliver_at is ${atMs} ms after 1970, which ${why}`
        : `messages[${index}].delay must be at most 400 days`,
    );
  const value = Buffer.from(String(Math.max(atMs, byHeader ?? 0)));
  return [...headers.filter(({ key }) => key !== DELIVER_AT), { key: DELIVER_AT, value }];
}
