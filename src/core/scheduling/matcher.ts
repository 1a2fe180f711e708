import { RISKS, type Risk } from "../lease/hold.js";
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
/** Of each risk, streams are reserved only for the messages of this many partitions, those that have waited longest. */
const MAX_UNMATCHED_PARTITIONS = 4;

/** A set-aside message that has not gone in this turn. `ledger` is undefined for another owner's. */
export interface Unmatched {
  readonly candidate: RemoteCandidate & { readonly offset?: number };
  readonly ledger: Ledger | undefined;
}

/** The largest message of each risk that some stream could take, or -1. */
type Sizes = Record<Risk | "last-attempt-alone", number>;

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

  /** Returns the oldest of those that are left although some stream has a place. */
  match(turn: Turn, mayLease: boolean, owners: readonly OtherOwner[]): Unmatched[] {
    if (this.line.size + this.line.waitingForSetAside.size === 0) return [];
    const own = mayLease ? this.ledgers.withSetAside() : [];
    const others = owners.filter(({ candidates }) => candidates.length > 0);
    if (own.length + others.length === 0) return [];
    const { nowMs } = turn;
    // Most partitions are ruled out by their smallest message, with no look at any stream.
    let sizes = this.measure();
    const fitting = own.filter((ledger) => mayFit(ledger, sizes, nowMs));
    const sources = [
      ...fitting.map((ledger) => ({
        ledger,
        sinceMs: Math.min(...RISKS.map((risk) => ledger.ready.oldestSinceMs(risk))),
      })),
      ...others.map((owner) => ({ owner, sinceMs: Math.min(...owner.candidates.map(({ sinceMs }) => sinceMs)) })),
    ];
    if (sources.length > 0) this.startRound();
    for (const { ready } of own) ready.await(undefined);
    for (const source of sources.sort(byAge)) {
      const before = turn.granted + turn.asks.length;
      if ("owner" in source) this.ask(turn, source.owner);
      else if (mayFit(source.ledger, sizes, nowMs)) this.lease(turn, source.ledger);
      if (turn.granted + turn.asks.length > before) sizes = this.measure();
    }
    this.streams = [];
    const left = [
      ...longestWaiting(own).flatMap((ledger) =>
        ledger.ready.candidates(nowMs).map((candidate) => ({ candidate, ledger })),
      ),
      ...others.flatMap(({ candidates }) => candidates.map((candidate) => ({ candidate, ledger: undefined }))),
    ];
    for (const { ready } of own) turn.lookAgainAt(ready.oldestSinceMs("last-attempt") + EMPTY_STREAM_WAIT_MS);
    for (const { candidate } of left)
      if (candidate.risk === "last-attempt") turn.lookAgainAt(candidate.sinceMs + EMPTY_STREAM_WAIT_MS);
    return left;
  }

  private startRound(): void {
    this.streams = this.line.list();
    this.cursor = 0;
    this.hasHeardStream = [...this.workers].some(({ isSilent }) => !isSilent);
  }

  private measure(): Sizes {
    const sizes: Sizes = { none: -1, suspect: -1, "last-attempt": -1, "last-attempt-alone": -1 };
    for (const streams of [this.line, this.line.waitingForSetAside]) {
      for (const stream of streams) {
        const { credit } = stream;
        const bytes = credit.isEmpty ? Infinity : credit.freeBytes;
        for (const risk of RISKS)
          if (bytes > sizes[risk] && credit.accepts(risk) && isMeantFor(stream, { risk, bytes })) sizes[risk] = bytes;
        if (credit.isEmpty) sizes["last-attempt-alone"] = sizes["last-attempt"];
      }
    }
    return sizes;
  }

  /** Leases a partition's set-aside messages for as long as streams take them. */
  private lease(turn: Turn, { ready }: Ledger): void {
    for (let isGranted = true; isGranted; ) {
      isGranted = false;
      for (const candidate of ready.candidates(turn.nowMs).sort(byAge)) {
        const stream = this.findStream(turn, candidate, undefined);
        if (stream === undefined) continue;
        isGranted = candidate.isLoaded && turn.permitsLeft > 0;
        if (!isGranted) {
          promise(turn, stream, candidate);
          if (ready.awaitedOffset === undefined) ready.await(candidate.offset);
          continue;
        }
        ready.leaseCandidate(candidate, stream, turn.nowMs);
        this.line.sendToBack(stream);
        turn.granted++;
        break;
      }
    }
  }

  private ask(turn: Turn, owner: OtherOwner): void {
    turn.lookAgainAt(owner.restsUntilMs);
    for (let isAsked = turn.nowMs >= owner.restsUntilMs; isAsked; ) {
      isAsked = false;
      for (const candidate of [...owner.candidates].sort(byAge)) {
        const stream = this.findStream(turn, candidate, owner);
        if (!(stream instanceof WorkerStream)) continue;
        const loan = stream.credit.lend(owner, candidate.risk === "last-attempt" ? 1 : candidate.count, candidate.risk);
        owner.askedFor(candidate, loan.places);
        turn.asks.push({ owner, stream, loan });
        this.line.review(stream);
        isAsked = true;
        break;
      }
    }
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
export function isMeantFor(stream: Stream, { risk, bytes }: Pick<Candidate, "risk" | "bytes">): boolean {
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

/** The stream would take the candidate, if it had its payload and a permit. */
function promise(turn: Turn, stream: Stream, { isLoaded, risk, count }: Candidate): void {
  if (isLoaded && turn.promised.get(stream) !== "permit")
    turn.permitsWanted += risk === "last-attempt" ? 1 : Math.min(count, stream.credit.places);
  if (isLoaded || !turn.promised.has(stream)) turn.promised.set(stream, isLoaded ? "permit" : "payload");
}

function mayFit({ ready }: Ledger, sizes: Sizes, nowMs: number): boolean {
  const isEarly = nowMs < ready.oldestSinceMs("last-attempt") + EMPTY_STREAM_WAIT_MS;
  return (
    ready.smallestBytes("none") <= sizes.none ||
    ready.smallestBytes("suspect") <= sizes.suspect ||
    ready.smallestBytes("last-attempt") <= sizes[isEarly ? "last-attempt-alone" : "last-attempt"]
  );
}

function longestWaiting(ledgers: readonly Ledger[]): Ledger[] {
  if (ledgers.length <= MAX_UNMATCHED_PARTITIONS) return [...ledgers];
  const found = RISKS.flatMap((risk) => {
    const top: { ledger: Ledger; sinceMs: number }[] = [];
    for (const ledger of ledgers) {
      const sinceMs = ledger.ready.oldestSinceMs(risk);
      if (sinceMs >= (top[MAX_UNMATCHED_PARTITIONS - 1]?.sinceMs ?? Infinity)) continue;
      top.splice(MAX_UNMATCHED_PARTITIONS - 1, 1, { ledger, sinceMs });
      top.sort(byAge);
    }
    return top.map(({ ledger }) => ledger);
  });
  return [...new Set(found)];
}

function byAge(a: { readonly sinceMs: number }, b: { readonly sinceMs: number }): number {
  return a.sinceMs < b.sinceMs ? -1 : Number(a.sinceMs > b.sinceMs);
}
