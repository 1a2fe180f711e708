import type { LogError } from "../../log/log-error.js";

const MAX_CUTS = 8;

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
  /** Where this server has seen the log cut. From there on, a copy is of another message unless it has one of the later epochs. */
  cuts: readonly { readonly offset: number; readonly laterEpochs: readonly number[] }[] = [];
  /** The first unread offset with no copy, as of the last look. */
  unreadFrom = 0;
  /** The first message that should have a copy and could not be given one. */
  uncopied: { readonly offset: number; readonly error: LogError } | undefined = undefined;
  /** When retention may remove the first old offset that is unread or uncopied, on the wall clock. */
  threatAtMs: number | undefined = undefined;

  noteCut(offset: number): void {
    this.cuts = [...this.cuts, { offset, laterEpochs: [] }].slice(-MAX_CUTS);
  }

  /** For a partition that starts afresh on the same server, in this epoch. */
  inherit({ hasCopies, cuts }: Exposure, epoch: number): void {
    this.hasCopies = hasCopies;
    this.cuts = cuts.map(({ offset, laterEpochs }) => ({ offset, laterEpochs: [...laterEpochs, epoch] }));
  }
}
