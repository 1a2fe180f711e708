import { type Entry, State } from "../partition/entry.js";
import type { Ledger } from "../partition/ledger.js";
import { COST_BYTES, type Usage } from "./usage.js";

/** What a slab of its own costs a message, beyond its bytes. */
const DETACH_BYTES = 256;

/** The lower, the sooner a payload is dropped. Undefined for one that must stay. */
function tier({ state }: Entry, includeReady: boolean): number | undefined {
  // Most leases end in an ack, and their payloads are never needed again.
  if (state === State.Leased) return 0;
  if (state === State.Parked || state === State.Delayed) return 1;
  return includeReady && state !== State.Writing ? 2 : undefined;
}

/**
 * Frees about half of a queue's payload memory, if that much can go: first what is leased, then
 * what waits, furthest from its turn first. Ready messages are spared unless `includeReady` is set
 * or a full checkpoint holds them back. It visits every entry, which halving makes rare.
 */
export function shed(ledgers: Iterable<Ledger>, usage: Usage, includeReady: boolean): void {
  const targetBytes = usage.payloadBytes / 2;
  const held: Entry[] = [];
  const tiers: Entry[][] = [[], [], []];
  for (const ledger of ledgers) {
    const blocked = ledger.checkpointFull;
    for (const entry of ledger.entries.values()) {
      if (entry.payload === undefined) continue;
      held.push(entry);
      const index = tier(entry, includeReady || (blocked && entry.state === State.Fresh));
      if (index !== undefined) tiers[index]?.push(entry);
    }
  }
  compact(held);
  if (usage.payloadBytes <= targetBytes) return;
  const distance = (entry: Entry): number => entry.offset - entry.ledger.progress.floor;
  let excessBytes = usage.payloadBytes - targetBytes;
  for (const entry of tiers.flatMap((entries) => entries.sort((a, b) => distance(b) - distance(a)))) {
    if (excessBytes <= 0) break;
    excessBytes -= (entry.payload?.bytes ?? 0) + COST_BYTES.message;
    entry.ledger.dropPayload(entry);
  }
  compact(held);
}

/** Copies messages out of slabs that they would otherwise keep alive nearly empty. */
function compact(entries: readonly Entry[]): void {
  for (const entry of entries) {
    const { payload } = entry;
    if (payload === undefined) continue;
    const { slab } = payload;
    if ((slab.heldBytes + slab.holders * DETACH_BYTES) * 2 < slab.bytes)
      entry.ledger.lanes.setPayload(entry, payload.detach());
  }
}
