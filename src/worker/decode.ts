import type { StandardSchemaV1 } from "@standard-schema/spec";

/** How a message's value reaches the handler. A Standard Schema (zod, valibot, ...) validates it as JSON. */
export type Decoder = "bytes" | "text" | "json" | StandardSchemaV1;

/** A tombstone is null. */
export type Decoded<D extends Decoder> = D extends StandardSchemaV1
  ? StandardSchemaV1.InferOutput<D>
  : D extends "text"
    ? string | null
    : D extends "json"
      ? unknown
      : Uint8Array | null;

const MAX_ISSUES = 5;
const utf8 = new TextDecoder("utf-8", { fatal: true });

/** The message can never be handled, whoever tries. */
export class DecodeError extends Error {
  readonly #isDecodeError = true;

  /** `instanceof` can throw, on what a handler has thrown. */
  static is(thrown: unknown): boolean {
    return typeof thrown === "object" && thrown !== null && #isDecodeError in thrown && thrown.#isDecodeError;
  }
}

/** Gives a promise only when a validator does. */
export function decode(decoder: Decoder, bytes: Uint8Array | null): unknown {
  if (decoder === "bytes") return bytes;
  const text = bytes && attempt(() => utf8.decode(bytes), "the value is not UTF-8 text");
  if (decoder === "text") return text;
  const json: unknown = text === null ? null : attempt(() => JSON.parse(text), "the value is not JSON");
  if (decoder === "json") return json;
  const result = decoder["~standard"].validate(json);
  return result instanceof Promise ? result.then(unwrap) : unwrap(result);
}

/** The parser's own message is left out, because it quotes the payload. */
function attempt<T>(parse: () => T, failure: string): T {
  try {
    return parse();
  } catch {
    throw new DecodeError(failure);
  }
}

function unwrap(result: StandardSchemaV1.Result<unknown>): unknown {
  if (result.issues === undefined) return result.value;
  const issues = result.issues.slice(0, MAX_ISSUES).map(({ path = [], message }) => {
    const where = path.map((step) => String(typeof step === "object" ? step.key : step)).join(".");
    return where === "" ? message : `${where}: ${message}`;
  });
  throw new DecodeError(`the value does not fit the schema: ${issues.join("; ")}`);
}
