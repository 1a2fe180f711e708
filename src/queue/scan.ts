import type { Batch } from "../core/intake.js";
import { LogError } from "./log-error.js";
import type { Place } from "./open-messages.js";
import type { Surroundings } from "./surroundings.js";

const FETCH_BYTES = 1024 * 1024;

/** Reads a partition from an offset up to its stable end, for operators' calls. Nothing is leased or committed. */
export async function* scan({ log }: Surroundings, { topic, partition, offset: from }: Place): AsyncGenerator<Batch> {
  const reader = log.openReader(() => FETCH_BYTES);
  const { signal } = new AbortController();
  try {
    for (let offset = from; ; ) {
      const before = offset;
      const { pieces, marks } = await reader.read({ topic, partition, offset, maxBytes: FETCH_BYTES }, signal);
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
