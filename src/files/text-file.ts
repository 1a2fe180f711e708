import { isUtf8 } from "node:buffer";

/** Which encoding a file's first bytes show: by its byte-order mark, or else by the zero bytes of ASCII in UTF-16. */
export function sniffEncoding(start: Uint8Array): "utf-8" | "utf-16le" | "utf-16be" {
  const [first, second] = start;
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le";
  return (first === 0xfe && second === 0xff) || (first === 0 && second !== undefined && second !== 0)
    ? "utf-16be"
    : "utf-8";
}

/** A file as editors save it, as plain text with LF line ends. Undefined if it is neither UTF-8 nor UTF-16. */
export function decodeText(bytes: Uint8Array): string | undefined {
  try {
    return new TextDecoder(sniffEncoding(bytes), { fatal: true }).decode(bytes).replace(/\r\n?/g, "\n");
  } catch {
    return undefined;
  }
}

/** As `decodeText`, but a line in neither encoding is read as Latin-1, in which any bytes are text. */
export function decodeAnyText(bytes: Buffer): string {
  const decodeLine = (line: string): string =>
    isUtf8(Buffer.from(line, "latin1")) ? Buffer.from(line, "latin1").toString() : line;
  return (
    decodeText(bytes) ??
    bytes
      .toString("latin1")
      .replace(/^\xef\xbb\xbf/, "")
      .split(/\r\n?|\n/)
      .map(decodeLine)
      .join("\n")
  );
}
