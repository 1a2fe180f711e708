import type { Batch } from "../core/message.js";
import { type Place, partitionName } from "../core/partition-id.js";
import { within } from "./clock.js";
import type { Reader, ReadRequest, ReadResult } from "./log.js";
import { LogError } from "./log-error.js";
import type { Surroundings } from "./surroundings.js";
import { describeQuota } from "./throttles.js";

const FETCH_BYTES = 1024 * 1024;
const MAX_READ_MS = 45_000;

/** One read, which ends in bounded time. */
export async function readOnce(
  { log, clock }: Surroundings,
  reader: Reader,
  request: Omit<ReadRequest, "seen">,
): Promise<ReadResult> {
  const abort = new AbortController();
  const result = await within(clock, MAX_READ_MS, reader.read(request, abort.signal));
  if (result !== undefined) return result;
  abort.abort("not wanted");
  const cause = log.throttles.binds("fetch") ? `, under ${describeQuota("fetch")}` : "";
  throw new LogError("unreachable", `${partitionName(request)} could not be read in ${MAX_READ_MS / 1000} s${cause}`);
}

/** Reads a partition from an offset up to its stable end. Nothing is leased or committed. */
export async function* scan(
  surroundings: Surroundings,
  { topic, partition, offset: from }: Place,
): AsyncGenerator<Batch> {
  const reader = surroundings.log.openReader(() => FETCH_BYTES);
  try {
    for (let offset = from; ; ) {
      const before = offset;
      const { pieces, marks } = await readOnce(surroundings, reader, {
        topic,
        partition,
        offset,
        maxBytes: FETCH_BYTES,
      });
      for (const { messages, nextOffset } of pieces) {
        yield { messages: messages.filter((message) => message.offset >= offset), nextOffset };
        offset = nextOffset;
      }
      if (offset >= marks.stableOffset) return;
      if (offset === before)
        throw new LogError(
          "unreachable",
          `Kafka has more of ${topic}-${partition}, but gave nothing at offset ${offset}`,
        );
    }
  } finally {
    reader.close();
  }
}
