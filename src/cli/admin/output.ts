import { isUtf8 } from "node:buffer";
import { createInterface } from "node:readline/promises";
import { type DescMessage, type MessageShape, toJson } from "@bufbuild/protobuf";
import { type Duration, durationMs } from "@bufbuild/protobuf/wkt";
import { CommandError, printable } from "../terminal.js";

const MAX_CELL_CHARS = 60;
const SHOWN_BINARY_BYTES = 16;

export type Cell = string | number | bigint;

/** One line. JSON leaves some control characters as they are, so those are escaped too. */
export function printJson(value: unknown): void {
  console.log(printable(JSON.stringify(value)));
}

export function asJson<Desc extends DescMessage>(schema: Desc, message: MessageShape<Desc>): unknown {
  return toJson(schema, message, { alwaysEmitImplicit: true });
}

/** Numbers go to the right. Text is cut, but for the first and last columns'. */
export function printTable(head: readonly string[], rows: readonly (readonly Cell[])[], empty: string): void {
  if (rows.length === 0) {
    console.log(printable(empty));
    return;
  }
  const cut = (text: string, column: number): string =>
    text.length > MAX_CELL_CHARS && column > 0 && column < head.length - 1
      ? `${text.slice(0, MAX_CELL_CHARS - 1)}…`
      : text;
  const texts = [head, ...rows].map((row) => row.map((cell, column) => cut(printable(String(cell)), column)));
  const widths = head.map((_, column) => texts.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0));
  for (const row of texts) {
    const cells = row.map((text, column) =>
      typeof rows[0]?.[column] === "string" ? text.padEnd(widths[column] ?? 0) : text.padStart(widths[column] ?? 0),
    );
    console.log(cells.join("  ").trimEnd());
  }
}

export function showBytes(
  bytes: Uint8Array | undefined,
  maxChars: number,
  totalBytes: Cell = bytes?.length ?? 0,
): string {
  if (bytes === undefined) return "(null)";
  if (bytes.length === 0) return "(empty)";
  // A value that the server has cut may end inside a character.
  const sample = Buffer.from(bytes.subarray(0, maxChars * 4 + 4));
  const isText =
    [0, 1, 2, 3].some(
      (less) => (less === 0 || sample.length > maxChars) && isUtf8(sample.subarray(0, sample.length - less)),
    ) && !sample.includes(0);
  const text = isText ? sample.toString() : `0x${sample.toString("hex", 0, SHOWN_BINARY_BYTES)}`;
  const isCut = isText ? text.length > maxChars : sample.length > SHOWN_BINARY_BYTES;
  return isCut ? `${text.slice(0, maxChars)}… (${totalBytes} bytes)` : text;
}

export function showDuration(duration: Duration | undefined): string {
  const seconds = Math.round((duration ? durationMs(duration) : 0) / 1000);
  if (seconds < 120) return seconds === 0 ? "-" : `${seconds}s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)}m`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)}h` : `${Math.round(seconds / 86_400)}d`;
}

export function showTime(ms: bigint): string {
  return ms < 0n || ms > 8e15 ? "-" : new Date(Number(ms)).toISOString().replace(/\.\d+/, "");
}

export function showEnum(name: string | undefined): string {
  return (name ?? "unknown").toLowerCase().replaceAll("_", " ");
}

export function counted(count: Cell, noun: string): string {
  return `${count} ${noun}${Number(count) === 1 ? "" : "s"}`;
}

/** Says what is about to happen, and goes on only with a yes. */
export async function confirm(what: string, yes: boolean | undefined): Promise<void> {
  console.error(printable(what));
  if (yes) return;
  if (!process.stdin.isTTY) throw new CommandError("nothing was done. Pass --yes to go ahead");
  const prompt = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await Promise.race([
    prompt.question("Go ahead? [y/N] ").catch(() => ""),
    new Promise<string>((resolve) => prompt.once("close", () => resolve(""))),
  ]);
  prompt.close();
  if (!/^y(es)?$/i.test(answer.trim())) throw new CommandError("nothing was done");
}
