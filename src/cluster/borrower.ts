import type { Lease } from "../core/lease/lease.js";
import type { Stream } from "../core/lease/stream.js";
import type { QueueParts } from "../queue/queue-parts.js";
import type { Claim } from "../queue/streams/claims.js";
import type { Answer, AskOf } from "./links/link.js";
import type { Peer } from "./links/peer.js";

/** How soon a claim that was turned away is made again, and a message that did not fit asked for again. */
const RETRY_MS = 50;
const MAX_CLAIM_IDS = 10_000;
/** Stands for the lease of a message that must run alone, until it arrives. */
const ALONE_ASKED = "?";

/** One local stream's dealings with one peer. */
interface Account {
  readonly stream: Stream;
  readonly id: number;
  /** Leases that the peer will report the end of. */
  readonly leaseIds: Set<string>;
  take: AskOf<"take"> | undefined;
  /** The stream's bytes are kept free until it can take a message of this size. */
  saving: { readonly bytes: number; readonly untilMs: number } | undefined;
}

/** Draws leases from one other owner for the streams on this replica. It asks only with credit that it has set aside. */
export class Borrower {
  /** Leases that this peer is due, to make up for those that local partitions got. */
  owed = 0;
  private readonly byStream = new Map<Stream, Account>();
  private readonly byId = new Map<number, Account>();
  private readonly savers = new Set<Account>();
  private readonly claims = new Map<Account, string[]>();
  private lastId = 0;

  constructor(
    readonly peer: Peer,
    private readonly parts: QueueParts,
    private readonly release: (leases: readonly Lease[]) => void,
  ) {}

  /** Whether a lease of a stream that has ended is still being followed. */
  get isFollowing(): boolean {
    return [...this.byStream.values()].some(({ leaseIds, take }) => leaseIds.size > 0 || take !== undefined);
  }

  /** Asks for up to `most` leases for a stream, and returns how many it asked for. */
  ask(stream: Stream, most: number, alone = false): number {
    const account = this.account(stream);
    const { options } = stream;
    const places = options.maxMessages - stream.load;
    const count = Math.min(most, places, options.limit - stream.granted - stream.reserved);
    if (count <= 0 || account.take !== undefined || account.saving !== undefined) return 0;
    // Only a take that has all of the credit can promise that the stream stays empty.
    const bytes = count === places || alone ? stream.freeBytes : Math.floor((stream.freeBytes * count) / places);
    this.sendTake(account, count, bytes, alone);
    return count;
  }

  place({ stream, leaseId }: Claim): void {
    const account = this.account(stream);
    account.leaseIds.add(leaseId);
    if (this.claims.get(account)?.push(leaseId) === undefined) this.claims.set(account, [leaseId]);
  }

  /** Sends the turn's claims, and asks again for large messages. Returns when to be called again at the latest. */
  poll(nowMs: number): number {
    for (const [account, leaseIds] of this.claims) {
      while (leaseIds.length > 0) {
        const some = leaseIds.splice(0, MAX_CLAIM_IDS);
        this.peer.send(
          { kind: "claim", ...describe(account), leaseIds: some, closed: account.stream.closed },
          some.join().length,
        );
      }
    }
    this.claims.clear();
    for (const account of this.savers) {
      const { stream, saving } = account;
      const fits =
        stream.isEmpty || stream.heldBytes + stream.reservedBytes + (saving?.bytes ?? 0) <= stream.options.maxBytes;
      if (!fits && nowMs < (saving?.untilMs ?? 0)) continue;
      this.stopSaving(account);
      if (stream.wantsMore && !stream.isFull) this.sendTake(account, 1, stream.freeBytes, false);
    }
    return this.savers.size > 0 ? nowMs + RETRY_MS : Infinity;
  }

  answer(answer: Answer, leases: readonly Lease[]): void {
    const account = answer.kind === "given" || answer.kind === "ended" ? this.byId.get(answer.stream) : undefined;
    if (account === undefined) return;
    if (answer.kind === "given") this.given(account, leases, answer.neededBytes);
    else if (answer.kind === "ended") this.ended(account, answer);
    if (!account.stream.followed && account.take === undefined) this.forget(account);
  }

  streamClosed(stream: Stream, workerLeft: boolean): void {
    const account = this.byStream.get(stream);
    if (account === undefined) return;
    this.stopSaving(account);
    this.claims.delete(account);
    this.peer.send({ kind: "close", stream: account.id, workerLeft, followed: stream.followed });
    if (!stream.followed && account.take === undefined) this.forget(account);
  }

  /** The link has closed: credit comes back, and the leases are claimed again from whoever owns them. */
  down(): void {
    for (const account of this.byStream.values()) {
      this.stopSaving(account);
      this.endTake(account);
      this.reclaim(account, [...account.leaseIds]);
      this.forget(account);
    }
    this.claims.clear();
  }

  private account(stream: Stream): Account {
    let account = this.byStream.get(stream);
    if (account === undefined) {
      account = { stream, id: ++this.lastId, leaseIds: new Set(), take: undefined, saving: undefined };
      this.byStream.set(stream, account);
      this.byId.set(account.id, account);
    }
    return account;
  }

  private forget({ stream, id }: Account): void {
    this.byStream.delete(stream);
    this.byId.delete(id);
  }

  private sendTake(account: Account, count: number, bytes: number, alone: boolean): void {
    const { stream } = account;
    const empty = stream.isEmpty && bytes === stream.freeBytes;
    account.take = { kind: "take", ...describe(account), count, bytes, empty, alone };
    stream.reserved += count;
    stream.reservedBytes += bytes;
    if (alone) stream.alone = ALONE_ASKED;
    this.parts.dispatcher.review(stream);
    this.peer.send(account.take);
  }

  private endTake(account: Account): void {
    const { stream, take } = account;
    if (take === undefined) return;
    account.take = undefined;
    stream.reserved -= take.count;
    stream.reservedBytes -= take.bytes;
    if (stream.alone === ALONE_ASKED) stream.alone = undefined;
    this.parts.dispatcher.review(stream);
    // A stream that is waiting to end needs to hear of it.
    if (!stream.closed) this.parts.dispatcher.news.add(stream);
  }

  private given(account: Account, leases: readonly Lease[], neededBytes: number): void {
    const { stream, take } = account;
    const { dispatcher, context } = this.parts;
    const nowMs = context.clock.nowMs();
    this.endTake(account);
    if (stream.closed) {
      this.release(leases);
      return;
    }
    for (const lease of leases) {
      stream.give(lease);
      stream.holdAway(lease.id, { bytes: lease.message.bytes, leasedAtMs: nowMs });
      account.leaseIds.add(lease.id);
    }
    if (take?.alone) stream.alone = leases[0]?.id;
    if (neededBytes > 0) {
      account.saving = { bytes: neededBytes, untilMs: nowMs + 4 * RETRY_MS };
      stream.savingFor++;
      this.savers.add(account);
    }
    dispatcher.review(stream);
  }

  private stopSaving(account: Account): void {
    if (!this.savers.delete(account)) return;
    account.saving = undefined;
    account.stream.savingFor--;
    this.parts.dispatcher.review(account.stream);
  }

  private ended(account: Account, { lost, settled, moved }: Extract<Answer, { kind: "ended" }>): void {
    const { settler, context } = this.parts;
    const nowMs = context.clock.nowMs();
    // A lost lease is listed as settled too, so these go first.
    for (const leaseId of lost)
      if (account.leaseIds.delete(leaseId)) settler.endAway(account.stream, leaseId, "expired", nowMs);
    for (const leaseId of settled)
      if (account.leaseIds.delete(leaseId)) settler.endAway(account.stream, leaseId, "settled", nowMs);
    const turnedAway = moved.filter((leaseId) => account.leaseIds.delete(leaseId));
    if (turnedAway.length > 0) context.clock.after(RETRY_MS, () => this.reclaim(account, turnedAway));
  }

  private reclaim({ stream }: Account, leaseIds: readonly string[]): void {
    for (const leaseId of leaseIds) {
      const away = stream.away.get(leaseId);
      if (away !== undefined && stream.followed) this.parts.claims.add(stream, leaseId, away);
    }
  }
}

function describe({ id, stream: { options } }: Account): {
  stream: number;
  workerId: string;
  leaseMs: number;
  releaseOnDisconnect: boolean;
} {
  return {
    stream: id,
    workerId: options.workerId,
    leaseMs: options.leaseMs,
    releaseOnDisconnect: options.releaseOnDisconnect,
  };
}
