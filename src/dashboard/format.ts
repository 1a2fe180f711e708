import { h } from "./dom.js";

const SUMMARY_CHARS = 70;
const SHOWN_BINARY_BYTES = 256;

export function count(value: number | string): string {
  return Math.round(Number(value)).toLocaleString("en-US");
}

export function perSecond(rate: number | undefined): string {
  return rate === undefined ? "…" : `${rate > 0 && rate < 10 ? rate.toFixed(1) : count(rate)}/s`;
}

export function span(seconds: number): string {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/** Shows the characters that would hide or reorder the text around them. */
export function visible(text: string): string {
  return text.replace(
    /[^\P{Cc}\n\t]|[\u202a-\u202e\u2066-\u2069]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** A stranger's text. A long one is folded. */
export function folded(text: string, note = ""): Element {
  const shown = visible(text);
  if (shown.length <= SUMMARY_CHARS && note === "") return h("code", {}, shown);
  return h(
    "details",
    {},
    h(
      "summary",
      {},
      h("code", {}, `${shown.slice(0, SUMMARY_CHARS)}${shown.length > SUMMARY_CHARS ? "…" : ""}`),
      h("span.quiet", {}, ` ${note}`),
    ),
    h("pre", {}, shown),
  );
}

/** As text where the bytes are UTF-8, and otherwise as hex. */
export function payload(base64: string | undefined, totalBytes?: string): Element {
  if (!base64) return h("span.quiet", {}, base64 === undefined ? "null" : "empty");
  const bytes = Uint8Array.from(atob(base64), (char) => char.charCodeAt(0));
  const size = `${count(totalBytes ?? bytes.length)} bytes`;
  const isCut = Number(totalBytes ?? 0) > bytes.length;
  try {
    // Streaming allows for a value that the server has cut inside a character.
    return folded(
      new TextDecoder("utf-8", { fatal: true }).decode(bytes, { stream: isCut }),
      isCut ? `the start of ${size}` : "",
    );
  } catch {
    return folded(
      [...bytes.subarray(0, SHOWN_BINARY_BYTES)].map((byte) => byte.toString(16).padStart(2, "0")).join(" "),
      `binary, ${size}`,
    );
  }
}

const FINE = ["CAUGHT_UP", "SCHEDULED", "FETCHING", "MESSAGE_HELD"];
const URGENT = ["KAFKA_UNREACHABLE", "BLOCKED", "OUTAGE_BRAKE", "CHECKPOINT_FULL", "BUFFER_FULL"];

export function toneOf(cause: string): "good" | "warn" | "bad" {
  const name = cause.replace("CAUSE_", "");
  return FINE.includes(name) ? "good" : URGENT.includes(name) ? "bad" : "warn";
}

export function causePill(cause: string, title?: string): Element {
  const words = cause.replace("CAUSE_", "").replaceAll("_", " ");
  return h(`span.pill.${toneOf(cause)}`, { title }, words.charAt(0) + words.slice(1).toLowerCase());
}
