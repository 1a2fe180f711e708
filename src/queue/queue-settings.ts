import type { Policy } from "../core/policy.js";

export interface QueueSettings {
  readonly name: string;
  readonly group: string;
  readonly source:
    | { readonly kind: "topics"; readonly topics: readonly string[] }
    | { readonly kind: "pattern"; readonly pattern: RegExp };
  /** Only these partitions of each topic. Default: all. */
  readonly partitions?: readonly number[] | undefined;
  /** A number is a time, in milliseconds since 1970. */
  readonly startFrom: "earliest" | "latest" | "fail" | number;
  readonly onOffsetOutOfRange: "earliest" | "latest" | "fail";
  readonly deadLetterTopic: string;
  /** Private to the queue, and made by its first redrive. */
  readonly redriveTopic: string;
  /** The text of `policy.filter`. */
  readonly filterSource: string;
  readonly policy: Policy;
}
