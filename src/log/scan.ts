import type { Batch } from "../core/message.js";
import type { Place } from "../core/partition-id.js";
import { within } from "./clock.js";
import { LogError } from "./log-error.js";
import type { Surroundings } from "./surroundings.js";
import { describeQuota } from "./throttles.js";

const FETCH_BYTES = 1024 * 1024;
const MAX_READ_MS = 45_000;

/** Reads a partition from an offset up to its stable end, for operators' calls. Nothing is leased or committed. */
export async function* scan(
  { log, clock }: Surroundings,
  { topic, partition, offset: from }: Place,
): AsyncGenerator<Batch> {
  const reader = log.openReader(() => FETCH_BYTES);
  const { signal } = new AbortController();
  try {
    for (let offset = from; ; ) {
      const before = offset;
      const result = await within(
        clock,
        MAX_READ_MS,
        reader.read({ topic, partition, offset, maxBytes: FETCH_BYTES }, signal),
      );
      if (result === undefined) {
        const cause = log.throttles.binds("fetch") ? `, under ${describeQuota("fetch")}` : "";
        throw new LogError("unreachable", `${topic}-${partition} could not be read in ${MAX_READ_MS / 1000} s${cause}`);
      }
      const { pieces, marks } = result;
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
