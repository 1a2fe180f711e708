import type { Ledger } from "../partition/ledger.js";
import type { Ledgers } from "../partition/ledgers.js";
import type { Candidate } from "../partition/ready-messages.js";
import type { OtherOwner, RemoteCandidate } from "./other-owner.js";
import type { Stream } from "./stream.js";
import type { StreamLine } from "./stream-line.js";
import type { Turn } from "./turn.js";
import { WorkerStream } from "./worker-stream.js";

/** How long a last attempt waits for an empty stream, before it runs beside messages that have never expired. */
export const EMPTY_STREAM_WAIT_MS = 2000;

/** A set-aside message that has not gone in this turn. `ledger` is undefined for another owner's. */
export interface Unmatched {
  readonly candidate: RemoteCandidate & { readonly offset?: number };
  readonly ledger: Ledger | undefined;
}

/** Finds streams for the messages that are set aside, here and at other owners, the oldest first. */
export class Matcher {
  private streams: Stream[] = [];
  private cursor = 0;
  private hasHeardStream = false;

  constructor(
    private readonly ledgers: Ledgers,
    private readonly line: StreamLine,
    private readonly workers: ReadonlySet<WorkerStream>,
  ) {}

  /** Returns those that are left although some stream has a place. */
  match(turn: Turn, mayLease: boolean, owners: readonly OtherOwner[]): Unmatched[] {
    const { nowMs } = turn;
    const own = mayLease ? this.ledgers.withSetAside() : [];
    const others = owners.filter(({ candidates }) => candidates.length > 0);
    this.streams = own.length + others.length === 0 ? [] : this.line.list();
    if (this.streams.length === 0) return [];
    this.cursor = 0;
    this.hasHeardStream = [...this.workers].some(({ isSilent }) => !isSilent);
    const left: Unmatched[] = [];
    const sources = [
      ...own.map((ledger) => ({
        sinceMs: oldest(ledger.ready.candidates(nowMs)),
        run: () => this.lease(turn, ledger, left),
      })),
      ...others.map((owner) => ({ sinceMs: oldest(owner.candidates), run: () => this.ask(turn, owner, left) })),
    ];
    for (const { run } of sources.sort((a, b) => a.sinceMs - b.sinceMs)) run();
    this.streams = [];
    for (const { candidate } of left)
      if (candidate.risk === "last-attempt") turn.lookAgainAt(candidate.sinceMs + EMPTY_STREAM_WAIT_MS);
    return left;
  }

  private lease(turn: Turn, ledger: Ledger, left: Unmatched[]): void {
    const { ready } = ledger;
    let awaited: Candidate | undefined;
    for (;;) {
      const candidates = ready.candidates(turn.nowMs).sort(byAge);
      const granted = candidates.some((candidate) => {
        const stream = this.findStream(turn, candidate, undefined);
        if (stream === undefined) return false;
        if (candidate.isLoaded && turn.permitsLeft > 0) {
          ready.leaseCandidate(candidate, stream, turn.nowMs);
          this.line.sendToBack(stream);
          turn.granted++;
          return true;
        }
        if (awaited === undefined && candidate.isLoaded)
          turn.permitsWanted += Math.min(candidate.count, stream.credit.places);
        awaited ??= candidate;
        turn.promised.add(stream);
        return false;
      });
      if (granted) continue;
      ready.await(awaited?.offset);
      for (const candidate of candidates) left.push({ candidate, ledger });
      return;
    }
  }

  private ask(turn: Turn, owner: OtherOwner, left: Unmatched[]): void {
    turn.lookAgainAt(owner.restsUntilMs);
    while (turn.nowMs >= owner.restsUntilMs) {
      const asked = [...owner.candidates].sort(byAge).some((candidate) => {
        const stream = this.findStream(turn, candidate, owner);
        if (!(stream instanceof WorkerStream)) return false;
        const loan = stream.credit.lend(owner, candidate.risk === "last-attempt" ? 1 : candidate.count, candidate.risk);
        owner.askedFor(candidate, loan.places);
        turn.asks.push({ owner, stream, loan });
        this.line.review(stream);
        return true;
      });
      if (!asked) break;
    }
    for (const candidate of owner.candidates) left.push({ candidate, ledger: undefined });
  }

  /** Streams take turns. A silent one comes last, and for a last attempt an empty one comes first. */
  private findStream({ nowMs }: Turn, candidate: RemoteCandidate, owner: OtherOwner | undefined): Stream | undefined {
    const { streams } = this;
    const isLast = candidate.risk === "last-attempt";
    const mustBeEmpty = isLast && nowMs < candidate.sinceMs + EMPTY_STREAM_WAIT_MS;
    let best: { index: number; flaws: number } | undefined;
    for (let step = 0; step < streams.length && best?.flaws !== 0; step++) {
      const index = (this.cursor + step) % streams.length;
      const stream = streams[index] as Stream;
      const { credit, isSilent } = stream;
      if (!credit.accepts(candidate.risk) || !stream.canTake(candidate.bytes) || !isMeantFor(stream, candidate))
        continue;
      if (owner !== undefined && (!(stream instanceof WorkerStream) || credit.isLentTo(owner))) continue;
      if ((mustBeEmpty || candidate.needsEmpty) && !credit.isEmpty) continue;
      if (mustBeEmpty && isSilent && this.hasHeardStream) continue;
      const flaws = Number(isSilent) * 2 + Number(isLast && !credit.isEmpty);
      if (best === undefined || flaws < best.flaws) best = { index, flaws };
    }
    if (best === undefined) return undefined;
    this.cursor = best.index + 1;
    return streams[best.index];
  }
}

/** A stream that is reserved takes only what it is reserved for. */
export function isMeantFor(stream: Stream, { risk, bytes }: RemoteCandidate): boolean {
  const purpose = stream instanceof WorkerStream ? stream.reserved.purpose : undefined;
  switch (purpose?.kind) {
    case undefined:
      return true;
    case "last-attempt":
      return risk === "last-attempt";
    case "large":
      return bytes >= purpose.bytes;
    case "alone":
      return false;
  }
}

function byAge(a: RemoteCandidate, b: RemoteCandidate): number {
  return a.sinceMs - b.sinceMs;
}

function oldest(candidates: readonly RemoteCandidate[]): number {
  return Math.min(Number.MAX_VALUE, ...candidates.map(({ sinceMs }) => sinceMs));
}
