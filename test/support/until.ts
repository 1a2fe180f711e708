import { setTimeout as sleep } from "node:timers/promises";

const DEFAULT_TIMEOUT_MS = Number(process.env.TEST_WAIT_MS ?? 90_000);

/** Polls until `check` neither throws nor gives false or undefined, and returns what it gave. */
export async function until<T>(
  check: () => T | Promise<T>,
  timeoutMs = DEFAULT_TIMEOUT_MS,
): Promise<Exclude<T, false | undefined>> {
  const deadline = performance.now() + timeoutMs;
  for (let pauseMs = 5; ; pauseMs = Math.min(100, pauseMs * 1.5)) {
    let failure: unknown = new Error(`never came true: ${check}`);
    try {
      const result = await check();
      if (result !== false && result !== undefined) return result as Exclude<T, false | undefined>;
    } catch (error) {
      failure = error;
    }
    if (performance.now() > deadline) throw failure;
    await sleep(pauseMs);
  }
}

/** Like `until`, for a block of assertions. */
export async function eventually(assertions: () => unknown, timeoutMs?: number) {
  await until(async () => {
    await assertions();
    return true;
  }, timeoutMs);
}

export const range = (count: number, from = 0) => Array.from({ length: count }, (_, index) => from + index);

export const sorted = (numbers: Iterable<number>) => [...numbers].sort((a, b) => a - b);

/** A small seeded generator (xorshift), from 0 up to 1. */
export function seeded(seed: number) {
  let state = Math.imul(seed + 1, 0x9e3779b1) || 1;
  const next = () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
  for (let warm = 0; warm < 8; warm++) next();
  return next;
}
