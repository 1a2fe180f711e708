import { InvalidArgumentError } from "commander";

/** Collects a repeated `--header name=value`. */
export function addHeader(text: string, before: readonly [string, string][] = []): [string, string][] {
  const at = text.indexOf("=");
  if (at < 0) throw new InvalidArgumentError("Write it as name=value.");
  return [...before, [text.slice(0, at), text.slice(at + 1)]];
}
