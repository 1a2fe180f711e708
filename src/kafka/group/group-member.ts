import { type PartitionId, partitionName } from "../../core/partition-id.js";
import { backoffMs } from "../../core/policy.js";
import { Bell, sleep, systemClock } from "../../log/clock.js";
import {
  type Assignment,
  type Commit,
  type Group,
  type GroupListener,
  type Identity,
  partitionsOfMember,
} from "../../log/log.js";
import { asLogError, LogError } from "../../log/log-error.js";
import { KAFKA_BACKOFF } from "../../log/surroundings.js";
import type { Cluster } from "../cluster.js";
import { Code, check, groupAcl, hasCode } from "../error-codes.js";
import { heartbeat, joinGroup, leaveGroup, syncGroup } from "../kafkajs/calls.js";
import { Patience, persist } from "../persist.js";
import { sendCommits } from "./commits.js";
import { PROTOCOL_TYPE } from "./consumer-protocol.js";
import { Coordinator } from "./coordinator.js";
import { COMPACT, GroupProtocol } from "./group-protocol.js";
import { hasNewProtocolMembers } from "./new-protocol-members.js";
import { Session } from "./session.js";
import type { StaticId } from "./static-id.js";

const MIN_HEARTBEAT_TIMEOUT_MS = 2000;
const LEAVE_PATIENCE_MS = 2000;
/** How Kafka's coordinators report that the group's record is over the limit of a message. */
const OVERFLOWS: readonly number[] = [Code.UNKNOWN_SERVER_ERROR, Code.MESSAGE_TOO_LARGE, Code.RECORD_LIST_TOO_LARGE];
/** Earlier versions of JoinGroup drop the static id, and Kafka would then not know the member by it. */
const FIRST_STATIC_JOIN = 5;
/** How a service that has no static members turns one down. */
const NO_STATIC_MEMBERS: readonly number[] = [Code.UNSUPPORTED_VERSION, Code.INVALID_REQUEST];
/** A member that has taken another's place waits this many heartbeats, so that the other stops first if it is alive. */
const TAKEOVER_HEARTBEATS = 1.5;

/**
 * One member of a consumer group. One loop joins and one heartbeats, so neither a rebalance nor a
 * worker can delay a heartbeat.
 *
 * Partitions are kept across generations for as long as Kafka keeps the member id. Each join lists
 * them, and the leader never gives a listed partition to another member in the same round.
 *
 * A new member that has a static id may be handed, with no rebalance, what its predecessor was assigned. It takes none
 * of that, and starts a round of its own, in which the others also learn who it is.
 */
export class GroupMember implements Group {
  private readonly coordinator: Coordinator;
  private readonly protocol: GroupProtocol;
  private readonly joinBell = new Bell(systemClock);
  private readonly heartbeatBell = new Bell(systemClock);
  private readonly session: Session;
  private mode: "new" | "member" | "left" = "new";
  private memberId = "";
  private instanceId: string | null = null;
  /** The latest generation that it has joined, whether or not it came to an assignment. */
  private joinedGeneration = 0;
  /** The latest generation in which this member id was given an assignment. */
  private generation: number | undefined;
  /** A commit of this generation went unanswered. It may yet land, over a later one, so no more are sent. */
  private doubtfulGeneration: number | undefined;
  private wanted: readonly PartitionId[] = [];
  private owned: readonly PartitionId[] = [];
  /** In a generation of the compact form: the coordinator's `searches` when it began. */
  private compactSince: number | undefined;
  private mustJoin = false;
  private joining = false;
  private joinProblem: LogError | undefined;
  private heartbeatProblem: LogError | undefined;

  constructor(
    private readonly cluster: Cluster,
    private readonly groupId: string,
    private readonly identity: Identity,
    private readonly staticId: StaticId,
    private readonly listener: GroupListener,
  ) {
    this.coordinator = new Coordinator(cluster, groupId);
    this.protocol = new GroupProtocol(identity, async () => {
      const topics = await cluster.describe().catch(asLogError);
      return topics instanceof LogError ? [] : topics.keys();
    });
    this.session = new Session(cluster.settings.sessionTimeoutMs);
  }

  get isLive(): boolean {
    return this.session.isLive;
  }

  get problem(): LogError | undefined {
    return this.heartbeatProblem ?? this.joinProblem;
  }

  subscribe(partitions: readonly PartitionId[]): void {
    this.wanted = partitions;
    this.rejoin();
    if (this.mode !== "new") return;
    this.mode = "member";
    void this.keepJoined();
    void this.keepBeating();
  }

  async commit(commits: readonly (PartitionId & Commit)[]): Promise<(LogError | undefined)[]> {
    const { groupId, memberId, generation } = this;
    if (generation === undefined || generation === this.doubtfulGeneration) {
      const error = this.problem ?? new LogError("fenced", `the group "${groupId}" is between generations`);
      return commits.map(() => error);
    }
    try {
      return await this.coordinator.use("commit", (channel) =>
        sendCommits(channel, { groupId, memberId, groupGenerationId: generation }, commits).catch((error: unknown) => {
          if (asLogError(error).inDoubt) this.doubt(generation);
          throw error;
        }),
      );
    } catch (error) {
      return commits.map(() => asLogError(error));
    }
  }

  async leave(): Promise<void> {
    const { memberId } = this;
    this.mode = "left";
    this.session.end();
    this.joinBell.ring();
    this.heartbeatBell.ring();
    if (memberId !== "" || this.instanceId !== null) await this.sendLeave(memberId);
    this.coordinator.close();
  }

  private doubt(generation: number): void {
    this.doubtfulGeneration = generation;
    if (generation === this.generation) this.rejoin();
  }

  /** Without it, the partitions would wait for the session to time out. */
  private async sendLeave(memberId: string): Promise<void> {
    const { groupId } = this;
    // A static member learns its member id only at the end of its first round.
    const members = [{ memberId, groupInstanceId: memberId === "" ? this.instanceId : null }];
    await persist(new Patience(this.cluster, LEAVE_PATIENCE_MS), () =>
      this.coordinator.use("heartbeat", async (channel) => {
        check(await channel.send(leaveGroup({ groupId, memberId, members })), "leave the group");
        if (memberId !== "") this.staticId.left(groupId);
      }),
    ).catch(asLogError);
  }

  private rejoin(): void {
    this.mustJoin = true;
    this.joinBell.ring();
  }

  private async keepJoined(): Promise<void> {
    for (let failures = 0; this.mode === "member"; ) {
      if (!this.mustJoin) {
        await this.joinBell.wait(this.session.rebalanceMs);
        continue;
      }
      const error = await this.takePart().catch(asLogError);
      if (this.mode !== "member") return;
      // Another rebalance began, or we were dropped. Joining again at once is the cure for both.
      const routine = error?.kind === "fenced" && failures < 3;
      failures = error === undefined ? 0 : failures + 1;
      this.mustJoin ||= error !== undefined;
      this.joinProblem = routine ? undefined : error;
      this.listener.changed();
      if (error !== undefined && !routine) await this.joinBell.wait(backoffMs(KAFKA_BACKOFF, failures, Math.random));
    }
  }

  /** One round: join, sync, and let go of what is no longer ours. */
  private async takePart(): Promise<undefined> {
    this.joining = true;
    const assignment = await this.joinAndSync().finally(() => {
      this.joining = false;
    });
    if (this.mode !== "member") return;
    if (typeof assignment === "string") {
      if (assignment === "another's") await sleep(systemClock, this.session.heartbeatMs * TAKEOVER_HEARTBEATS);
      this.rejoin();
      return;
    }
    const partitions = partitionsOfMember(assignment, this.identity);
    const kept = new Set(partitions.map(partitionName));
    const gaveUp = this.owned.some((id) => !kept.has(partitionName(id)));
    this.owned = partitions;
    this.joinProblem = undefined;
    this.heartbeatProblem = undefined;
    const handedOver = this.listener.assigned(assignment);
    this.listener.changed();
    await handedOver;
    if (gaveUp) this.rejoin();
  }

  /** A word in place of the assignment says that it was made for an earlier process, or may be out of date. */
  private joinAndSync(): Promise<Assignment | "another's" | "stale"> {
    const { groupId } = this;
    const timeoutMs = this.session.rebalanceMs + this.session.timeoutMs;
    const inUse = new LogError(
      "refused",
      `another program is using the group "${groupId}": stop it first, and delete the group if it is a share group, or give this queue another group`,
    );
    return this.coordinator.use("join", async (channel) => {
      if (this.generation === undefined && (await hasNewProtocolMembers(channel, groupId))) throw inUse;
      const isNew = this.memberId === "";
      const taken = isNew ? this.staticId.take(groupId) : undefined;
      if (taken !== undefined) this.instanceId = taken.name;
      const groupInstanceId = this.instanceId;
      const join = (): ReturnType<typeof joinGroup> => {
        this.mustJoin = false;
        return joinGroup({
          groupId,
          memberId: this.memberId,
          groupInstanceId,
          sessionTimeout: this.session.timeoutMs,
          rebalanceTimeout: this.session.rebalanceMs,
          protocolType: PROTOCOL_TYPE,
          groupProtocols: this.protocol.offer(this.wanted, this.owned),
        });
      };
      let joined =
        groupInstanceId === null
          ? await channel.send(join(), timeoutMs)
          : await channel.sendIfSupported({ ...join(), minVersion: FIRST_STATIC_JOIN }, timeoutMs);
      if (joined === undefined) throw this.giveUpStaticId("Kafka does not take it");
      if (joined.errorCode === Code.MEMBER_ID_REQUIRED && this.mode === "member") {
        this.memberId = joined.memberId;
        joined = await channel.send(join(), timeoutMs);
      }
      if (joined.errorCode === Code.INCONSISTENT_GROUP_PROTOCOL) throw inUse;
      if (joined.errorCode === Code.INVALID_SESSION_TIMEOUT) {
        throw new LogError(
          "refused",
          `kafka.sessionTimeout (${this.session.timeoutMs} ms) is outside the broker's group.min.session.timeout.ms and group.max.session.timeout.ms`,
        );
      }
      if (groupInstanceId !== null && NO_STATIC_MEMBERS.includes(joined.errorCode))
        throw this.giveUpStaticId("Kafka does not take it");
      this.checkMembership(joined, this.memberId);
      // Before JoinGroup v4, the id comes only with the round's answer.
      if (isNew) this.memberId = joined.memberId;

      const { memberId, generationId, groupProtocol: form } = joined;
      const dropped = new LogError("fenced", `this server was dropped from the group "${groupId}"`);
      const hasSkipped = this.generation !== undefined && generationId > this.joinedGeneration + 1;
      this.joinedGeneration = generationId;
      // Kafka keeps a static member that misses a round, although others may have had its partitions since.
      if (groupInstanceId !== null && hasSkipped && this.session.mayHaveMissedRound) {
        this.lose();
        throw dropped;
      }
      const groupAssignment =
        joined.leaderId === memberId ? this.protocol.assign(form, generationId, joined.members) : [];
      const sentAtMs = performance.now();
      const sync = syncGroup({ groupId, memberId, groupInstanceId, generationId, groupAssignment });
      const synced = await channel.send(sync, timeoutMs);
      if (OVERFLOWS.includes(synced.errorCode)) throw this.overflow(form);
      this.checkMembership(synced, memberId);
      if (memberId !== this.memberId) throw dropped;
      const assignment = this.protocol.read(form, synced.memberAssignment);
      if (assignment === undefined) {
        this.lose();
        await this.sendLeave(memberId);
        throw inUse;
      }
      const whole = await assignment;
      if (memberId !== this.memberId) throw dropped;
      if (groupInstanceId !== null && !whole.members.some(({ replicaId }) => replicaId === this.identity.replicaId))
        return "another's";
      if (taken?.isReused) return "stale";
      this.generation = generationId;
      this.compactSince = form === COMPACT ? this.coordinator.searches : undefined;
      this.trust(sentAtMs, true);
      return whole;
    });
  }

  private overflow(form: string): LogError {
    const cure =
      form === COMPACT ? "use fewer replicas or topics" : "finish upgrading its replicas, or use fewer topics";
    return new LogError(
      // Joining again at once, in the compact form, may be all that it takes.
      this.protocol.noteOverflow() ? "fenced" : "refused",
      `Kafka could not store the group "${this.groupId}", as when its members and their partitions are over the max.message.bytes of __consumer_offsets: ${cure}`,
    );
  }

  private async keepBeating(): Promise<void> {
    const intervalMs = this.session.heartbeatMs;
    for (let failures = 0; this.mode === "member"; ) {
      const wasLive = this.isLive;
      const before = this.heartbeatProblem;
      const error = await this.beat().catch(asLogError);
      // A coordinator that has loaded the group knows only the form in use, and would turn away a release that lacks it.
      if (error === undefined && !this.joining && this.coordinator.searches > (this.compactSince ?? Infinity))
        this.rejoin();
      failures = error === undefined || error.kind === "fenced" ? 0 : failures + 1;
      // One miss is how a change of coordinator looks.
      this.heartbeatProblem = failures > 1 ? error : undefined;
      if (this.mode === "member" && (this.isLive !== wasLive || this.heartbeatProblem !== before))
        this.listener.changed();
      await this.heartbeatBell.wait(
        failures === 0 ? intervalMs : Math.min(intervalMs, backoffMs(KAFKA_BACKOFF, failures, Math.random)),
      );
    }
  }

  private async beat(): Promise<undefined> {
    const { groupId, memberId, generation } = this;
    if (generation === undefined) return;
    await this.coordinator.use("heartbeat", async (channel) => {
      const sentAtMs = performance.now();
      const call = heartbeat({ groupId, memberId, groupGenerationId: generation, groupInstanceId: this.instanceId });
      const answer = await channel.send(call, Math.max(MIN_HEARTBEAT_TIMEOUT_MS, this.session.timeoutMs / 3));
      if (memberId !== this.memberId || generation !== this.generation || this.mode !== "member") return;
      const { errorCode } = answer;
      if (errorCode === Code.NONE || errorCode === Code.REBALANCE_IN_PROGRESS)
        this.trust(sentAtMs, errorCode === Code.NONE);
      if ((errorCode === Code.REBALANCE_IN_PROGRESS || errorCode === Code.ILLEGAL_GENERATION) && !this.joining)
        this.rejoin();
      this.checkMembership(answer, memberId);
    });
  }

  private trust(sentAtMs: number, stable: boolean): void {
    const wasLive = this.isLive;
    this.session.renew(sentAtMs, stable);
    if (!wasLive && !this.joining) this.listener.changed();
  }

  private checkMembership(answer: { readonly errorCode: number }, memberId: string): void {
    if (answer.errorCode === Code.FENCED_INSTANCE_ID && memberId === this.memberId)
      throw this.giveUpStaticId("another server has the same one");
    try {
      check(answer, `use the group "${this.groupId}"`, groupAcl(this.groupId));
    } catch (error) {
      if (hasCode(error, Code.UNKNOWN_MEMBER_ID) && memberId === this.memberId) this.lose();
      throw error;
    }
  }

  private giveUpStaticId(why: string): LogError {
    const text = `kafka.instanceId "${this.instanceId}" is not used from now on, since ${why}. After a crash, this server's partitions will wait for kafka.sessionTimeout`;
    if (this.staticId.giveUp()) this.listener.warn?.(text);
    this.instanceId = null;
    this.lose();
    return new LogError("fenced", text);
  }

  private lose(): void {
    this.memberId = "";
    this.generation = undefined;
    this.doubtfulGeneration = undefined;
    this.owned = [];
    this.session.end();
    this.listener.lost();
    this.rejoin();
  }
}
