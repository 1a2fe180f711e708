import { Hold, type LeaseEnd, type Risk } from "../core/lease/hold.js";
import type { Grant } from "../core/lease/lease.js";
import { LeaseIdReader, type LeaseRef } from "../core/lease/lease-id.js";
import { Run } from "../core/lease/run.js";
import type { Loan } from "../core/scheduling/credit.js";
import { NO_OFFER, OtherOwner } from "../core/scheduling/other-owner.js";
import type { WorkerStream } from "../core/scheduling/worker-stream.js";
import type { Idle, LocalQueue } from "../queue/index.js";
import { BorrowedRuns } from "./borrowed-runs.js";
import type { Answer, AnswerOf, AskOf } from "./links/link.js";
import type { Peer } from "./links/peer.js";
import { toOffer } from "./supply.js";

/** How soon a claim that was turned away is made again. */
const RETRY_MS = 50;
const MAX_CLAIM_IDS = 10_000;

/** One local stream's dealings with one peer. */
interface Account {
  readonly stream: WorkerStream;
  readonly id: number;
  /** By lease id: those whose end the peer will report. */
  readonly holds: Map<string, Hold>;
  askedAtMs: number;
}

/** Takes the credit that the scheduler lends to one other owner there, and brings back its leases and their ends. */
export class Borrower {
  readonly owner = new OtherOwner();
  private readonly byStream = new Map<WorkerStream, Account>();
  private readonly byId = new Map<number, Account>();
  private readonly claims = new Map<Account, string[]>();
  private readonly runs = new BorrowedRuns();
  private readonly ids = new LeaseIdReader();
  private lastId = 0;
  private neededBytes = 0;
  private lastIdle: Idle | undefined;

  constructor(
    readonly peer: Peer,
    private readonly queue: Pick<LocalQueue, "context" | "line" | "claim">,
    /** For leases that no worker has seen. */
    private readonly release: (grants: readonly Grant[]) => void,
  ) {}

  /** Whether a lease of a stream that has ended is still being followed. */
  get isFollowing(): boolean {
    return [...this.byStream.values()].some((account) => this.isInUse(account));
  }

  /** Why the owner gave nothing, when it last said. */
  get idle(): Idle | undefined {
    return this.lastIdle;
  }

  ask(stream: WorkerStream, { places: count, bytes, isEmpty: empty, setAside }: Loan, nowMs: number): void {
    const account = this.account(stream);
    account.askedAtMs = nowMs;
    const alone = setAside === "last-attempt";
    this.peer.send({ kind: "take", ...this.describe(account), count, bytes, empty, alone, wants: setAside ?? "plain" });
  }

  place(stream: WorkerStream, hold: Hold): void {
    const account = this.account(stream);
    account.holds.set(hold.leaseId, hold);
    if (this.claims.get(account)?.push(hold.leaseId) === undefined) this.claims.set(account, [hold.leaseId]);
  }

  sendClaims(): void {
    for (const [account, leaseIds] of this.claims) {
      while (leaseIds.length > 0) {
        const some = leaseIds.splice(0, MAX_CLAIM_IDS);
        this.peer.send(
          { kind: "claim", ...this.describe(account), leaseIds: some, closed: account.stream.isClosed },
          some.join().length,
        );
      }
    }
    this.claims.clear();
  }

  answer(answer: Answer, grants: readonly Grant[]): void {
    const nowMs = this.queue.context.clock.nowMs();
    if (answer.kind === "supply") {
      this.owner.heard(toOffer(answer, this.neededBytes, nowMs));
      this.neededBytes = 0;
      this.lastIdle = answer.idle;
    }
    const account = answer.kind === "given" || answer.kind === "ended" ? this.byId.get(answer.stream) : undefined;
    if (account === undefined) return;
    if (answer.kind === "given") this.given(account, answer, grants, nowMs);
    else if (answer.kind === "ended") this.ended(account, answer, nowMs);
    this.forgetIfDone(account);
  }

  /**
   * These acks are about to be sent to the owner. Those of runs free their places at once, so that the ask for more
   * travels with them. That saves a round trip, and the owner still gets the acks first.
   */
  sendingAcks(refs: readonly LeaseRef[]): void {
    if (this.runs.isEmpty) return;
    const { clock, wake } = this.queue.context;
    const nowMs = clock.nowMs();
    for (const ref of refs) for (const hold of this.runs.take(ref)) hold.end("settled", nowMs);
    wake();
  }

  streamClosed(stream: WorkerStream, workerLeft: boolean): void {
    const account = this.byStream.get(stream);
    if (account === undefined) return;
    this.sendClaims();
    this.peer.send({ kind: "close", stream: account.id, workerLeft, followed: stream.isFollowed });
    // The peer has just been told to say no more of them.
    if (!stream.isFollowed) {
      account.holds.clear();
      this.runs.takeAll(stream);
    }
    this.forgetIfDone(account);
  }

  /** The link has closed: credit comes back, and the leases are claimed again from whoever owns them. */
  down(): void {
    for (const { stream, holds } of this.byStream.values()) {
      stream.recall(this.owner);
      for (const hold of [...holds.values(), ...this.runs.takeAll(stream)]) this.queue.claim(hold);
    }
    for (const map of [this.byStream, this.byId, this.claims]) map.clear();
    this.owner.heard(NO_OFFER);
    this.lastIdle = undefined;
  }

  private account(stream: WorkerStream): Account {
    let account = this.byStream.get(stream);
    if (account === undefined) {
      account = { stream, id: ++this.lastId, holds: new Map(), askedAtMs: 0 };
      this.byStream.set(stream, account);
      this.byId.set(account.id, account);
    }
    return account;
  }

  private isInUse({ stream, holds }: Account): boolean {
    return holds.size > 0 || this.runs.has(stream) || stream.credit.isLentTo(this.owner);
  }

  private forgetIfDone(account: Account): void {
    const { stream, id } = account;
    if (!stream.isClosed || this.isInUse(account)) return;
    this.byStream.delete(stream);
    this.byId.delete(id);
  }

  private given(account: Account, answer: AnswerOf<"given">, grants: readonly Grant[], nowMs: number): void {
    const { stream, holds } = account;
    const loan = stream.recall(this.owner);
    this.neededBytes = answer.neededBytes;
    if (loan !== undefined && grants.length === 0)
      this.owner.gaveNothing(loan, answer.lackedPermits === true, account.askedAtMs, nowMs);
    if (stream.isClosed) {
      this.release(grants);
      return;
    }
    const risks = new Map<number, Risk>(
      answer.risks ?? (loan?.setAside === "last-attempt" ? [[0, "last-attempt"]] : []),
    );
    for (const [index, grant] of grants.entries()) {
      if (grant instanceof Run) {
        stream.give(grant, this.runs.add(grant, stream, nowMs));
        continue;
      }
      const hold = new Hold(stream, grant.message.bytes, risks.get(index) ?? "none", nowMs, grant.id);
      holds.set(hold.leaseId, hold);
      stream.give(grant, hold);
    }
    this.queue.line.review(stream);
  }

  private ended({ stream, holds }: Account, answer: AnswerOf<"ended">, nowMs: number): void {
    const take = (leaseId: string): Hold[] => {
      const hold = holds.get(leaseId);
      if (hold !== undefined && holds.delete(leaseId)) return [hold];
      const ref = this.runs.has(stream) ? this.ids.read(leaseId) : undefined;
      return ref === undefined ? [] : this.runs.take(ref, stream);
    };
    const end = (leaseIds: readonly string[], how: LeaseEnd): void => {
      for (const leaseId of leaseIds) for (const hold of take(leaseId)) hold.end(how, nowMs);
    };
    for (const [leaseId, bytes, risk] of answer.weights ?? []) holds.get(leaseId)?.reweigh({ bytes, risk });
    // A lease may be in several lists, and the first of them counts.
    end(answer.unexpired ?? [], "lost");
    end(answer.lost, "expired");
    end(answer.settled, "settled");
    if (answer.extended) stream.extended();
    const turnedAway = answer.moved.flatMap(take);
    if (turnedAway.length === 0) return;
    this.queue.context.clock.after(RETRY_MS, () => {
      for (const hold of turnedAway) this.queue.claim(hold);
    });
  }

  private describe({ id, stream }: Account): Omit<AskOf<"claim">, "kind" | "leaseIds" | "closed"> {
    const { workerId, releaseOnDisconnect, leaseMs } = stream.options;
    const lease = {
      leaseMs: leaseMs ?? this.queue.context.settings.policy.leaseMs,
      isDefaultLease: leaseMs === undefined,
    };
    return { stream: id, workerId, releaseOnDisconnect, takesRuns: true, ...lease };
  }
}
