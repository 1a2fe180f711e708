import type { LeaseRef } from "../lease/lease-id.js";
import type { Settler } from "../scheduling/settler.js";
import { State } from "./entry.js";
import type { Ledger } from "./ledger.js";

// What operators can do to a ledger.

export type Resolution = "retry" | "skip" | "dead-letter";

/** Returns why it cannot be done, if it cannot. */
export function resolve(
  ledger: Ledger,
  settler: Settler,
  offset: number,
  action: Resolution,
  who: string,
): string | undefined {
  if (ledger.progress.finished.has(offset)) return action === "skip" ? undefined : "it is already finished";
  if (offset >= ledger.position) return "it has not been read yet. Seek passes over messages that have not";
  if (!ledger.canAdmit(offset)) return `the checkpoint is full: resolve offset ${ledger.progress.floor} first`;
  const known = ledger.entries.get(offset);
  if (known?.state === State.Writing) return "it is being written to the dead-letter topic";
  if (action === "retry" && (known === undefined || known.state === State.Parked))
    return "it waits behind an earlier message of its key";
  if (known?.state === State.Leased) settler.lose(known);
  if (action === "skip") {
    ledger.finish(offset);
    ledger.board.outcomes.skipped++;
    return undefined;
  }
  const entry = known ?? ledger.open(offset);
  entry.failedWrites = action === "retry" ? undefined : 0;
  ledger.remember(entry, action === "retry" ? entry.lastError : `dead-lettered by ${who}`);
  ledger.offer(entry);
  return undefined;
}

/** The keys under live leases, for `holdKeys`. To be taken before the ledger is closed. */
export function leasedKeys(ledger: Ledger): [id: string, key: string, untilMs: number][] {
  const own = [...ledger.entries.values()].flatMap(({ state, line, offset, rank }): [string, string, number][] =>
    state === State.Leased && line !== undefined ? [[`${ledger.lineage.epoch} ${offset}`, line.key, rank]] : [],
  );
  return own.concat([...ledger.earlierLeases].map(([id, { line, untilMs }]) => [id, line.key, untilMs]));
}

/** After a Seek, makes each key wait for the job that a worker may still be running on it. */
export function holdKeys(ledger: Ledger, keys: ReturnType<typeof leasedKeys>): void {
  for (const [id, key, untilMs] of keys) {
    const line = ledger.keys.reserve(key);
    if (line !== undefined) ledger.earlierLeases.set(id, { line, untilMs });
  }
}

export function endEarlierLease(ledger: Ledger, { scope, offset }: LeaseRef): void {
  release(ledger, `${scope.epoch} ${offset}`);
}

/** Frees the keys whose earlier leases have run out. Returns when the next one does. */
export function expireEarlierLeases(ledger: Ledger, nowMs: number): number {
  let nextMs = Infinity;
  for (const [id, { untilMs }] of ledger.earlierLeases) {
    if (untilMs <= nowMs) release(ledger, id);
    else nextMs = Math.min(nextMs, untilMs);
  }
  return nextMs;
}

function release(ledger: Ledger, id: string): void {
  const lease = ledger.earlierLeases.get(id);
  if (lease !== undefined && ledger.earlierLeases.delete(id)) ledger.moveOn(lease.line);
}
