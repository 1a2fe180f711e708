import type { OtherOwner } from "./other-owner.js";
import type { Stream } from "./stream.js";
import type { StreamLine } from "./stream-line.js";
import type { Turn } from "./turn.js";
import { WorkerStream } from "./worker-stream.js";

// How a replica's free credit is shared between its own partitions and the plain messages of other owners.

/** Before local dealing, which would otherwise take all the credit: asks for what each owner is owed. */
export function askForOwed(turn: Turn, line: StreamLine, owners: readonly OtherOwner[]): void {
  for (const owner of owners) if (owner.ready > 0 && owner.owed >= 1) ask(turn, line, owner, Math.floor(owner.owed), 1);
}

/** After local dealing: notes what owners are now owed, and lends them the credit that is left. */
export function askForRest(turn: Turn, line: StreamLine, owners: readonly OtherOwner[], localPartitions: number): void {
  const supplied = owners.filter(({ ready }) => ready > 0).sort((a, b) => b.owed - a.owed);
  supplied.forEach((owner, index) => {
    owner.earn(turn.granted, localPartitions);
    // Credit that waits here for a permit is not left over, unless the permits are with that owner.
    if (
      (turn.permitsWanted > 0 && !owner.holdsPermits) ||
      ask(turn, line, owner, Infinity, supplied.length - index) === 0
    )
      return;
    // With one place to give, the owners that did not get it come first next time.
    for (const other of supplied.slice(index + 1)) other.owe(1 / supplied.length);
  });
}

/** Spreads up to `most` over the streams in line, leaving each enough for the `sharers` - 1 owners still to come. */
function ask(turn: Turn, line: StreamLine, owner: OtherOwner, most: number, sharers: number): number {
  const total = Math.min(most, owner.ready);
  const seen: Stream[] = [];
  // Silent streams are at the back, and get only what the others have no room for.
  let heardLeft = 0;
  for (const { isSilent } of line) heardLeft += Number(!isSilent);
  let asked = 0;
  for (let stream = line.first; stream !== undefined && asked < total; stream = line.first) {
    if (stream instanceof WorkerStream && !stream.credit.isLentTo(owner)) {
      const places = Math.min(
        Math.ceil((total - asked) / (heardLeft > 0 ? heardLeft : line.size)),
        Math.ceil(stream.credit.places / sharers),
      );
      const loan = stream.credit.lend(owner, places, undefined);
      turn.asks.push({ owner, stream, loan });
      asked += loan.places;
    }
    heardLeft--;
    line.skip(stream);
    seen.push(stream);
  }
  for (const stream of seen) line.review(stream);
  if (asked > 0) owner.askedForPlain(asked);
  return asked;
}
