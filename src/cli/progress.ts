const REDRAW_MS = 100;
const PLAIN_LINE_MS = 5000;
const FRAMES = "⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏";
const BAR_CHARS = 30;
const CLEAR_LINE = "\r\x1b[K";

/** Shows a spinner and the time taken on standard error. Where that is no terminal, a line every few seconds. */
export async function showProgress<T>(label: string, step: Promise<T>): Promise<T> {
  const { stderr } = process;
  const startedAtMs = performance.now();
  const seconds = (): string => `${Math.round((performance.now() - startedAtMs) / 1000)} s`;
  let frame = 0;
  if (!stderr.isTTY) stderr.write(`${label}…\n`);
  const timer = stderr.isTTY
    ? setInterval(
        () => stderr.write(`${CLEAR_LINE}${FRAMES[frame++ % FRAMES.length]} ${label} (${seconds()})`),
        REDRAW_MS,
      )
    : setInterval(() => stderr.write(`  still at it after ${seconds()}\n`), PLAIN_LINE_MS);
  try {
    return await step;
  } finally {
    clearInterval(timer);
    if (stderr.isTTY) stderr.write(`${CLEAR_LINE}${label} (${seconds()})\n`);
  }
}

/** Draws a bar on standard error, if that is a terminal. Reaching the total clears it. */
export function drawBar(done: number, total: number): void {
  if (!process.stderr.isTTY) return;
  const filled = Math.floor((BAR_CHARS * done) / Math.max(1, total));
  process.stderr.write(
    done >= total
      ? CLEAR_LINE
      : `${CLEAR_LINE}[${"█".repeat(filled).padEnd(BAR_CHARS, "·")}] ${Math.floor((100 * done) / total)}%`,
  );
}
