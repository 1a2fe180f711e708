import type { Message } from "../../core/message.js";
import type { Place } from "../../core/partition-id.js";
import type { Filter } from "../../core/policy.js";
import { showBytes } from "../admin/output.js";

const SHOWN_KEY_CHARS = 30;
const SHOWN_VALUE_CHARS = 100;

export type Outcome = "matched" | "skipped" | "deadLettered";

/** What a filter made of one message. It is small whatever the message's size, so that many can be kept. */
export interface Trial {
  readonly outcome: Outcome;
  /** Why the filter could not be evaluated. */
  readonly cause: string | undefined;
  readonly where: Place | { readonly line: number };
  /** The start of the key and of the value, for people to read. */
  readonly key: string | null;
  readonly value: string | null;
}

export interface Trials {
  readonly trials: readonly Trial[];
  /** Why some messages that were wanted could not be read. */
  readonly problems: readonly string[];
}

export function tryMessage(filter: Filter, message: Message, topic: string, where: Trial["where"]): Trial {
  const verdict = filter(message, topic);
  return {
    outcome: verdict === true ? "matched" : verdict === false ? "skipped" : "deadLettered",
    // A cause can be a slice of the value's text, and only a copy lets the rest of that go.
    cause: typeof verdict === "object" ? Buffer.from(verdict.error).toString() : undefined,
    where,
    key: message.key && showBytes(message.key, SHOWN_KEY_CHARS),
    value: message.value && showBytes(message.value, SHOWN_VALUE_CHARS),
  };
}
