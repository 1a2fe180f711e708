import { isUtf8 } from "node:buffer";
import type { Job } from "../../worker/index.js";

/** Systems refuse to start a program with a much longer variable. */
const MAX_VARIABLE_BYTES = 32 * 1024;

export function variablesOf(job: Job<Uint8Array | null>): Record<string, string | undefined> {
  const key = job.key && Buffer.from(job.key);
  const headers = job.headers.map(({ key: name, value }) => [name, value && Buffer.from(value).toString()]);
  const all = {
    TOPIC: job.topic,
    PARTITION: job.partition,
    OFFSET: job.offset,
    ATTEMPT: job.attempt,
    TIMESTAMP_MS: job.timestampMs,
    KEY: key && isUtf8(key) && !key.includes(0) ? key : null,
    KEY_BASE64: key?.toString("base64"),
    HEADERS: JSON.stringify(headers),
    TOMBSTONE: job.value === null ? 1 : null,
  };
  const fitting = (text: string | undefined): string | undefined =>
    Buffer.byteLength(text ?? "") > MAX_VARIABLE_BYTES ? undefined : text;
  return Object.fromEntries(
    Object.entries(all).map(([name, value]) => [`SUBLET_JOB_${name}`, fitting(value?.toString())]),
  );
}
