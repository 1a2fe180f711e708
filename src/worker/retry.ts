const FIRST_MS = 100;
const MAX_MS = 3000;

/** The wait after the given failure, counted from 1. Jitter keeps workers from all coming back at once. */
export function retryDelayMs(failures: number): number {
  return Math.round(Math.min(MAX_MS, FIRST_MS * 2 ** (failures - 1)) * (0.5 + Math.random() / 2));
}
