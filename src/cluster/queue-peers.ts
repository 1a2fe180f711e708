import type { Lease } from "../core/lease/lease.js";
import { LeaseIdReader, type LeaseRef } from "../core/lease/lease-id.js";
import type { Stream } from "../core/lease/stream.js";
import { partitionName } from "../core/partition-id.js";
import type { Limit } from "../core/scheduling/permit-pool.js";
import type { Assignment } from "../log/log.js";
import { LogError } from "../log/log-error.js";
import type { Peering } from "../queue/peering.js";
import type { QueueParts } from "../queue/queue-parts.js";
import type { Settlement } from "../queue/settlement.js";
import { type Idle, idleFromError } from "../queue/status/idle.js";
import type { Claim } from "../queue/streams/claims.js";
import { Borrower } from "./borrower.js";
import { drawOwed, drawRest } from "./draw.js";
import { type FindOwner, type Leases, type Outcome, settleAnywhere, settleForwarded } from "./forward.js";
import { Lender, type LenderHost } from "./lender.js";
import type { AskOf, Dial, Supply, Wire } from "./links/link.js";
import { Peer } from "./links/peer.js";
import { Permits } from "./permits.js";
import { ProxyStream } from "./proxy-stream.js";

/** A replica that is stopping stays this long after the last settlement that it passed on. */
const LINGER_MS = 1000;
/** After this many leases a turn ends, so that acks are read before more messages are taken into memory. */
const TURN_LEASES = 1024;

/** Answers a call from another replica, other than a settlement. */
export type AnswerCall = (name: string, body: unknown) => Promise<unknown>;

/** One queue's links to its other replicas: it borrows from them for its workers, and lends to them for theirs. */
export class QueuePeers implements Peering, LenderHost {
  /** By replica id. */
  readonly borrowers = new Map<string, Borrower>();
  private readonly lenders = new Map<string, Lender>();
  private readonly permits: Permits;
  private readonly ids = new LeaseIdReader();
  private owners = new Map<string, Borrower>();
  private toldWorkers = 0;
  private settling = 0;
  private settledAtMs = -Infinity;
  private closed = false;

  constructor(
    readonly parts: QueueParts,
    private readonly dial: Dial,
    private readonly answerOther: AnswerCall,
  ) {
    this.permits = new Permits(parts, this.borrowers);
  }

  get hasSuccessor(): boolean {
    return [...this.borrowers.values()].some(({ peer }) => peer.isUp && !peer.member.leaving);
  }

  get remoteWorkers(): number {
    return [...this.lenders.values()].reduce((sum, { workers }) => sum + workers, 0);
  }

  get isForwarding(): boolean {
    const recently = this.parts.context.clock.nowMs() - this.settledAtMs < LINGER_MS;
    return (
      this.settling > 0 ||
      (this.hasSuccessor && (recently || [...this.borrowers.values()].some((borrower) => borrower.isFollowing)))
    );
  }

  get bindingLimit(): Limit | undefined {
    return this.permits.bindingLimit;
  }

  /** The one replica that does what must not be done twice at once. Undefined when that is this one, or none. */
  get keeper(): Peer | undefined {
    return this.borrowers.get(this.permits.keeperId ?? "")?.peer;
  }

  limitsChanged(): void {
    this.permits.limitsChanged();
  }

  assigned(assignment: Assignment): void {
    if (this.closed) return;
    const others = new Map(assignment.members.map((member) => [member.replicaId, member]));
    others.delete(this.parts.context.identity.replicaId);
    for (const [id, { peer }] of this.borrowers) {
      if (others.has(id)) continue;
      peer.close();
      this.borrowers.delete(id);
    }
    this.owners = new Map();
    for (const [id, member] of others) {
      const borrower = this.borrowers.get(id) ?? this.meet(member);
      borrower.peer.member = member;
      this.borrowers.set(id, borrower);
      for (const partition of member.partitions) this.owners.set(partitionName(partition), borrower);
    }
    this.permits.assigned(assignment);
  }

  /** A replica that is not sure of its membership takes settlements only if there is no other that could have replaced it. */
  readonly findOwner: FindOwner = (partition) => {
    const { ownership, group } = this.parts;
    const phase = ownership.holdings.get(partition)?.phase;
    if (phase === undefined || phase === "leaving") return this.owners.get(partition)?.peer;
    return this.borrowers.size === 0 || (group.isLive && phase !== "unverified") ? "here" : undefined;
  };

  async settle(leases: Leases, settlement: Settlement): Promise<Outcome[]> {
    this.settling++;
    try {
      return await settleAnywhere(this.parts, this.findOwner, leases, settlement);
    } finally {
      this.settling--;
      this.settledAtMs = this.parts.context.clock.nowMs();
    }
  }

  place(claim: Claim): boolean {
    if (claim.stream instanceof ProxyStream) {
      claim.stream.bounce(claim.leaseId);
      return true;
    }
    const borrower = this.owners.get(partitionName(claim.ref.scope));
    if (!borrower?.peer.isUp) return false;
    borrower.place(claim);
    return true;
  }

  dispatch(nowMs: number, mayLease: boolean): number {
    const { dispatcher, ownership } = this.parts;
    const { permits } = this;
    const borrowers = [...this.borrowers.values()].filter(({ peer }) => peer.isUp);
    const readyCount = (): number => (mayLease ? this.countReady() : 0);
    permits.exchange(nowMs, readyCount);
    let nextMs = Math.min(...borrowers.map((borrower) => borrower.poll(nowMs)));
    drawOwed(dispatcher, borrowers);

    for (const lender of this.lenders.values()) {
      for (const proxy of lender.emptyStreams())
        if (mayLease && permits.spare > 0 && dispatcher.grantAlone(proxy, nowMs)) permits.spare--;
    }
    const isolatedElsewhere = borrowers.reduce((sum, { peer }) => sum + peer.supply.isolated, 0);
    // Another replica's streams are in the line for this turn only, so with them it goes to the end.
    const enough = this.remoteWorkers > 0 ? Infinity : TURN_LEASES;
    const granted = dispatcher.dispatch(nowMs, mayLease ? permits.spare : 0, isolatedElsewhere, enough);
    if (granted >= enough) this.parts.context.wake();
    permits.spare -= granted;
    drawRest(dispatcher, borrowers, granted, ownership.holdings.size);

    const spareBefore = permits.spare;
    nextMs = Math.min(nextMs, permits.exchange(nowMs, readyCount));
    if (permits.spare > spareBefore) this.parts.context.wake();
    let supply: Supply | undefined;
    for (const lender of this.lenders.values()) lender.answerTakes(() => (supply ??= this.supply(mayLease)));
    const workersChanged = this.toldWorkers !== dispatcher.streams.size;
    this.toldWorkers = dispatcher.streams.size;
    for (const { peer } of borrowers) {
      if (workersChanged) peer.ping();
      peer.flush();
    }
    return nextMs;
  }

  streamClosed(stream: Stream, workerLeft: boolean): void {
    this.release(stream.takeAll().leases);
    for (const borrower of this.borrowers.values()) borrower.streamClosed(stream, workerLeft);
  }

  idleElsewhere(): Idle[] {
    return [...this.borrowers.values()].flatMap(({ peer }): Idle[] => {
      if (peer.member.partitions.length === 0) return [];
      if (!peer.isUp && peer.isFailing) return [idleFromError(peer.unreachable)];
      return [
        (peer.supply.ready === 0 && peer.supply.idle) || {
          cause: "fetching",
          detail: `messages are coming from ${peer.member.address}`,
        },
      ];
    });
  }

  /** Takes a link that another replica has dialled. It replaces an older one from the same replica. */
  accept(borrowerId: string, wire: Wire): Lender {
    this.lenders.get(borrowerId)?.close("a newer link has replaced this one");
    const lender = new Lender(borrowerId, wire, this);
    this.lenders.set(borrowerId, lender);
    if (this.closed) lender.close("it is stopping");
    return lender;
  }

  answerCall(name: string, body: unknown): Promise<unknown> {
    if (this.closed) return Promise.reject(new LogError("unreachable", "the replica is stopping"));
    return name === "settle" ? settleForwarded(this.parts, this.findOwner, body) : this.answerOther(name, body);
  }

  permitsReported(lender: Lender, report: AskOf<"permits">): void {
    this.permits.reported(lender, report);
  }

  lenderClosed(lender: Lender): void {
    if (this.lenders.get(lender.borrowerId) !== lender) return;
    this.lenders.delete(lender.borrowerId);
    this.permits.lenderClosed(lender);
    this.parts.context.wake();
  }

  close(): void {
    this.closed = true;
    for (const { peer } of this.borrowers.values()) peer.close();
    for (const lender of this.lenders.values()) lender.close("it is stopping");
  }

  private meet(member: Peer["member"]): Borrower {
    const peer = new Peer(member, this.parts.context, this.dial, {
      workers: () => this.parts.dispatcher.streams.size,
      answer: (from, answer, leases) =>
        answer.kind === "permits"
          ? this.permits.granted(from, answer.count, answer.binding)
          : borrower.answer(answer, leases),
      down: (from) => {
        borrower.down();
        this.permits.linkDown(from);
      },
    });
    const borrower = new Borrower(peer, this.parts, (leases) => this.release(leases));
    return borrower;
  }

  /** For leases that no worker has seen. */
  private release(leases: readonly Lease[]): void {
    if (leases.length === 0) return;
    const ids = leases.map(({ id }) => id);
    void this.settle(
      { ids, refs: ids.map((id) => this.ids.read(id) as LeaseRef) },
      { verb: "nack", nack: { action: "release" } },
    );
  }

  private countReady(): number {
    let count = 0;
    for (const { ledger } of this.parts.ownership.holdings.values()) count += ledger.leasableCount;
    return count + this.parts.context.board.isolated.size;
  }

  private supply(mayLease: boolean): Supply {
    const { dispatcher, context } = this.parts;
    const spare = mayLease ? this.permits.spare : 0;
    const isolated = context.board.isolated.size;
    return {
      ready: Math.min(spare, this.countReady() - isolated),
      isolated: Math.min(spare, isolated),
      workers: dispatcher.streams.size,
    };
  }
}
