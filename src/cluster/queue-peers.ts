import type { Hold } from "../core/lease/hold.js";
import { type Grant, leasesOf } from "../core/lease/lease.js";
import type { LeaseRef } from "../core/lease/lease-id.js";
import { partitionName } from "../core/partition-id.js";
import type { OtherOwner } from "../core/scheduling/other-owner.js";
import type { Limit } from "../core/scheduling/permit-pool.js";
import { joinRooms, NO_ROOM, type Plan } from "../core/scheduling/scheduler.js";
import { WorkerStream } from "../core/scheduling/worker-stream.js";
import type { Assignment, Member } from "../log/log.js";
import { LogError } from "../log/log-error.js";
import { guard, type Idle, idleFromError, type LocalQueue, type Peering, spawn } from "../queue/index.js";
import { Borrower } from "./borrower.js";
import { Lender } from "./lender.js";
import type { LinkServer } from "./links/incoming-link.js";
import type { Dial, Wire } from "./links/link.js";
import { Peer } from "./links/peer.js";
import { Permits } from "./permits.js";
import { type Owner, Settler } from "./settler.js";

/** A replica that is stopping stays this long after the last settlement that it passed on. */
const LINGER_MS = 1000;
/** More than any stream can ask for. */
const MAX_OFFERED = 1_000_000;

/** Answers a call from another replica, other than a settlement. */
export type AnswerCall = (name: string, body: unknown) => Promise<unknown>;

/** One queue's links to its other replicas: it borrows from them for its workers, and lends to them for theirs. */
export class QueuePeers implements Peering {
  readonly settler: Settler;
  /** Both by replica id. */
  private readonly borrowers = new Map<string, Borrower>();
  private readonly lenders = new Map<string, Lender>();
  private readonly byOwner = new WeakMap<OtherOwner, Borrower>();
  private byPartition = new Map<string, Borrower>();
  private readonly permits: Permits;
  private room = NO_ROOM;
  private closed = false;

  constructor(
    private readonly queue: LocalQueue,
    private readonly dial: Dial,
    private readonly answerOther: AnswerCall,
  ) {
    this.permits = new Permits(queue, (id) => this.borrowers.get(id)?.peer);
    this.settler = new Settler(
      queue,
      (partition) => this.findOwner(partition),
      ({ member }, refs) => guard(queue.context, () => this.borrowers.get(member.replicaId)?.sendingAcks(refs)),
    );
  }

  /** The queue's other replicas. */
  get all(): Peer[] {
    return [...this.borrowers.values()].map(({ peer }) => peer);
  }

  /** The one replica that does what must not be done twice at once. Undefined when that is this one, or none. */
  get keeper(): Peer | undefined {
    return this.permits.keeperPeer;
  }

  get hasSuccessor(): boolean {
    return this.all.some(({ isUp, member }) => isUp && !member.leaving);
  }

  get isForwarding(): boolean {
    const isNeeded =
      this.settler.quietForMs < LINGER_MS || [...this.borrowers.values()].some(({ isFollowing }) => isFollowing);
    return this.settler.isBusy || (this.hasSuccessor && isNeeded);
  }

  get bindingLimit(): Limit | undefined {
    return this.permits.bindingLimit;
  }

  get limitShortfall(): string | undefined {
    return this.permits.shortfall;
  }

  limitsChanged(): void {
    this.permits.limitsChanged();
  }

  assigned(assignment: Assignment): void {
    if (this.closed) return;
    const others = new Map(assignment.members.map((member) => [member.replicaId, member]));
    others.delete(this.queue.context.identity.replicaId);
    for (const [id, { peer }] of this.borrowers) {
      if (others.has(id)) continue;
      peer.close();
      this.borrowers.delete(id);
    }
    this.byPartition = new Map();
    for (const [id, member] of others) {
      const borrower = this.borrowers.get(id) ?? this.meet(member);
      borrower.peer.member = member;
      borrower.owner.assigned(member.partitions.length);
      this.borrowers.set(id, borrower);
      for (const partition of member.partitions) this.byPartition.set(partitionName(partition), borrower);
    }
    this.permits.assigned(assignment);
  }

  /** A replica that is not sure of its membership takes settlements only if there is no other that could have replaced it. */
  findOwner(partition: string): Owner {
    const owns = this.queue.owns(partition);
    if (owns === "no") return this.byPartition.get(partition)?.peer;
    return owns === "yes" || this.borrowers.size === 0 ? "here" : undefined;
  }

  place(hold: Hold, ref: LeaseRef): boolean {
    const { holder } = hold;
    // Another replica's claim goes back to it, so that claims never pass along a chain.
    if (!(holder instanceof WorkerStream)) {
      hold.end("moved", this.queue.context.clock.nowMs());
      return true;
    }
    const borrower = this.byPartition.get(partitionName(ref.scope));
    if (!borrower?.peer.isUp) return false;
    borrower.place(holder, hold);
    return true;
  }

  situation(nowMs: number): ReturnType<Peering["situation"]> {
    let remoteWorkers = 0;
    let remoteRoom = NO_ROOM;
    for (const { workers, room } of this.lenders.values()) {
      remoteWorkers += workers;
      remoteRoom = joinRooms(remoteRoom, room);
    }
    const owners = [...this.borrowers.values()].filter(({ peer }) => peer.isUp).map(({ owner }) => owner);
    return { permits: this.permits.available(nowMs), limit: this.bindingLimit, owners, remoteWorkers, remoteRoom };
  }

  carryOut(plan: Plan, nowMs: number): number {
    for (const { owner, stream, loan } of plan.asks) this.byOwner.get(owner)?.ask(stream, loan, nowMs);
    let nextMs = this.permits.exchange(plan, nowMs);
    if (this.lenders.size > 0) {
      const most = Math.min(MAX_OFFERED, this.permits.mostOffered);
      const stock = { ...this.queue.offer(most, nowMs), most };
      for (const lender of this.lenders.values()) nextMs = Math.min(nextMs, lender.answer(plan, stock, nowMs));
    }
    this.room = plan.room;
    for (const borrower of this.borrowers.values()) {
      borrower.sendClaims();
      borrower.peer.pingIfChanged();
      borrower.peer.flush();
    }
    return nextMs;
  }

  streamClosed(stream: WorkerStream, unsent: readonly Grant[], workerLeft: boolean): void {
    this.release(unsent);
    for (const borrower of this.borrowers.values()) borrower.streamClosed(stream, workerLeft);
  }

  idleElsewhere(): Idle[] {
    return [...this.borrowers.values()].flatMap(({ peer, owner, idle }): Idle[] => {
      if (peer.member.partitions.length === 0) return [];
      if (!peer.isUp && peer.isFailing) return [idleFromError(peer.unreachable)];
      const isLimit = idle?.cause === "rate-limit" || idle?.cause === "in-flight-limit";
      if (idle !== undefined && (owner.ready === 0 || isLimit)) return [idle];
      return [{ cause: "fetching", detail: `messages are coming from ${peer.member.address}` }];
    });
  }

  /** Takes a link that another replica has dialled. It replaces an older one from the same replica. */
  accept(replicaId: string, wire: Wire): LinkServer {
    const { context } = this.queue;
    const { keeper } = this.permits;
    this.lenders.get(replicaId)?.close("a newer link has replaced this one");
    const lender: Lender = new Lender(wire, this.queue, {
      answerCall: (name, body) => this.answerCall(name, body),
      permitsReported: (report) => keeper.reported(replicaId, report, (answer) => lender.send(answer)),
      closed: () => {
        this.lenders.delete(replicaId);
        keeper.linkClosed(replicaId, context.clock.nowMs());
        context.wake();
      },
    });
    this.lenders.set(replicaId, lender);
    if (this.closed) lender.close("it is stopping");
    return {
      get isClosed() {
        return lender.isClosed;
      },
      receive: (ask) => guard(context, () => lender.receive(ask)),
      close: (why) => guard(context, () => lender.close(why)),
    };
  }

  close(): void {
    this.closed = true;
    this.settler.close();
    for (const { peer } of this.borrowers.values()) peer.close();
    for (const lender of this.lenders.values()) lender.close("it is stopping");
  }

  private answerCall(name: string, body: unknown): Promise<unknown> {
    if (this.closed) return Promise.reject(new LogError("unreachable", "the replica is stopping"));
    return name === "settle" ? this.settler.settleForwarded(body) : this.answerOther(name, body);
  }

  private meet(member: Member): Borrower {
    const { queue, permits } = this;
    const peer: Peer = new Peer(member, queue.context, this.dial, {
      demand: () => ({ workers: queue.countWorkers(), hunger: this.room.hunger, roomBytes: this.room.bytes }),
      answer: (answer, grants) =>
        answer.kind === "permits" ? permits.granted(peer, answer) : borrower.answer(answer, grants),
      down: () => {
        borrower.down();
        permits.linkDown(peer);
      },
    });
    const borrower = new Borrower(peer, queue, (grants) => this.release(grants));
    this.byOwner.set(borrower.owner, borrower);
    return borrower;
  }

  private release(grants: readonly Grant[]): void {
    if (grants.length > 0) spawn(this.queue.context, this.settler.release(leasesOf(grants).map(({ id }) => id)));
  }
}
