import type { Dispatcher } from "../core/scheduling/dispatcher.js";
import type { Borrower } from "./borrower.js";

// How a replica's free credit is shared between its own partitions and those of other owners.

/** An owner that has workers of its own gets this much for each local lease: enough to keep it moving if they stall. */
const SHARE_WITH_WORKERS = 1 / 16;
const MAX_OWED = 10_000;

/** Before local dispatch, which would otherwise take all the credit: asks for what each peer is owed. */
export function drawOwed(dispatcher: Dispatcher, borrowers: readonly Borrower[]): void {
  for (const borrower of borrowers) {
    if (borrower.peer.supply.ready === 0) borrower.owed = 0;
    else if (borrower.owed >= 1) borrower.owed -= draw(dispatcher, borrower, Math.floor(borrower.owed), 1);
  }
}

/** After local dispatch: notes what peers are now owed, and spends the credit that is left on them. */
export function drawRest(
  dispatcher: Dispatcher,
  borrowers: readonly Borrower[],
  localLeases: number,
  localPartitions: number,
): void {
  const supplied = borrowers.filter(({ peer }) => peer.supply.ready > 0).sort((a, b) => b.owed - a.owed);
  supplied.forEach((borrower, index) => {
    const { supply, member } = borrower.peer;
    const share = supply.workers > 0 ? SHARE_WITH_WORKERS : member.partitions.length / Math.max(1, localPartitions);
    const asked = draw(dispatcher, borrower, Infinity, supplied.length - index);
    borrower.owed = Math.min(MAX_OWED, Math.max(0, borrower.owed + localLeases * share - asked));
    // With one place to give, the peers that did not get it come first next time.
    if (asked > 0) for (const other of supplied.slice(index + 1)) other.owed += 1 / supplied.length;
  });
  for (const stream of [...dispatcher.clearing]) {
    const borrower = borrowers.find(({ peer }) => peer.supply.isolated > 0);
    if (borrower === undefined) return;
    if (!stream.isEmpty || !stream.listening || borrower.ask(stream, 1, true) === 0) continue;
    borrower.peer.supply = { ...borrower.peer.supply, isolated: borrower.peer.supply.isolated - 1 };
  }
}

/** Spreads up to `most` over the streams in line, leaving each enough for the `sharers` - 1 peers still to come. */
function draw(dispatcher: Dispatcher, borrower: Borrower, most: number, sharers: number): number {
  const { peer } = borrower;
  const total = Math.min(most, peer.supply.ready);
  let asked = 0;
  dispatcher.offerLine((stream, streamsLeft) => {
    const fairShare = Math.ceil((total - asked) / streamsLeft);
    asked += borrower.ask(stream, Math.min(fairShare, Math.ceil((stream.options.maxMessages - stream.load) / sharers)));
    return asked < total;
  });
  peer.supply = { ...peer.supply, ready: peer.supply.ready - asked };
  return asked;
}
