import { receive, reload } from "../../core/partition/intake.js";
import type { Moment } from "../../core/partition/snapshot.js";
import type { ReadResult } from "../../log/log.js";
import { asLogError, LogError } from "../../log/log-error.js";
import { momentOf, type QueueContext } from "../queue-context.js";
import type { Appetite } from "./appetite.js";
import type { Account, Budget } from "./budget.js";
import type { Track } from "./track.js";

/** Decodes what has been fetched into the ledgers, as far as it is wanted and the budget allows. */
export class Unpacker {
  constructor(
    private readonly context: QueueContext,
    private readonly budget: Budget,
    private readonly account: Account,
  ) {}

  /**
   * Decodes from a shelf, for a partition that is to have `ready` messages at hand. Without room the shelf is
   * dropped, but only at the end of a batch, since Kafka would send all of that batch again for the rest of it.
   */
  unpack(track: Track, appetite: Appetite, nowMs: number, ready = 0): "nothing" | "some" | "starved" {
    const { budget, account } = this;
    const { ledger } = track.holding;
    let moment: Moment | undefined;
    let room = true;
    // Only decoding shows whether a read has got past a fault.
    while (track.hasShelf && (!room || track.failures > 0 || appetite.wantsPiece(ledger, ready))) {
      if (!budget.allowsMoreEntries(account)) {
        if (!room) track.dropShelf();
        return moment === undefined ? "starved" : "some";
      }
      moment ??= momentOf(this.context);
      try {
        const piece = track.takePiece();
        track.succeed();
        if (piece === undefined) break;
        receive(ledger, piece, moment);
        room &&= budget.makeRoom(account, nowMs);
        if (!room && piece.restBytes === undefined) track.dropShelf();
      } catch (thrown) {
        track.dropShelf();
        track.fail(asLogError(thrown));
      }
    }
    return moment === undefined ? "nothing" : "some";
  }

  /** Takes in what was read again from `offset`, for the payloads that were dropped. Throws a LogError if that failed. */
  restore(track: Track, appetite: Appetite, offset: number, { pieces }: ReadResult): void {
    const { budget, account, context } = this;
    const { ledger, name } = track.holding;
    const nowMs = context.clock.nowMs();
    let room = budget.makeRoom(account, nowMs);
    let takenBytes = 0;
    let gone = 0;
    let nextOffset = offset;
    for (const piece of pieces) {
      const before = account.usage.totalBytes;
      gone += reload(ledger, piece, nextOffset, room && budget.allowsMoreEntries(account));
      nextOffset = Math.max(nextOffset, piece.nextOffset);
      takenBytes += account.usage.totalBytes - before;
      room = budget.makeRoom(account, nowMs);
      if (piece.restBytes === undefined && (!room || takenBytes > appetite.readAheadBytes * 2)) break;
    }
    if (gone > 0)
      context.logger.warn({ partition: name, missed: gone }, "compaction removed messages while they waited");
    if (nextOffset === offset) throw new LogError("unreachable", `the leader of ${name} is catching up`);
    track.succeed();
  }
}
