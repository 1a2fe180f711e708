import type { LogError } from "../../log/log-error.js";

/** How one owned partition stands towards its topic's `retention.ms`. */
export class Exposure {
  /** Infinity if the topic has none, or it is not known. */
  retentionMs = Infinity;
  /** The offsets below this have used up half of that. */
  oldBelow = 0;
  /** The open messages below this were open at the look before the last too, so they are not just passing through. */
  stayingBelow = 0;
  /** How far the ledger reached at the last look. */
  lastReach = 0;
  /** Whether the state topic may have copies of its messages. Its commits say so, for a next owner that cannot look. */
  hasCopies = false;
  /** Whether this server has read the state topic since it took the partition. */
  knowsCopies = false;
  /** The log has been cut here, so copies of an earlier epoch from here on are of other messages. */
  staleFrom = Infinity;
  /** The first unread offset with no copy, as of the last look. */
  unreadFrom = 0;
  /** The first message that should have a copy and could not be given one. */
  uncopied: { readonly offset: number; readonly error: LogError } | undefined = undefined;
  /** The first old offset that is unread or uncopied, and when retention may remove it, on the wall clock. */
  threat: { readonly offset: number; readonly atMs: number } | undefined = undefined;
}
