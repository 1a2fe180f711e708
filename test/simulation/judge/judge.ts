import { ConnectError } from "@connectrpc/connect";
import type { SimulatedServer } from "../simulated-server.js";
import type { QueuePlan, Stage } from "../stage.js";
import { CONTROL_TOPIC, type Draft, type ReadResult } from "../sublet.js";
import { checkExplain } from "./causes.js";
import { SLACK_MS } from "./lease-record.js";
import { checkProgress } from "./progress.js";
import { QueueRecord } from "./queue-record.js";
import { WorkMeter } from "./work-meter.js";

const LOOK_MS = 500;
const MAX_VIOLATIONS = 200;

/**
 * Holds the servers to their promises from the outside: by what was produced, what workers and operators sent and were
 * told, and what reached Kafka. Safety is checked at each event. Progress and explanations are checked at intervals,
 * while a queue is calm.
 */
export class Judge {
  /** Each is "KIND: what happened". */
  readonly violations: string[] = [];
  readonly queues = new Map<string, QueueRecord>();
  readonly work = new WorkMeter(this);
  readonly trace: ((text: string) => void) | undefined;
  /** False where a test checks everything itself, with too many messages to follow. */
  readsCommits = true;
  /** Until when Kafka, a link or a server has been out of order. */
  disturbedUntilMs = 0;
  /** Until when a server has been frozen. */
  frozenUntilMs = -Infinity;
  /** Until when leases may have been given that never reached a worker. */
  leasesLostUntilMs = -Infinity;

  constructor(
    readonly stage: Stage,
    print: ((line: string) => void) | undefined,
  ) {
    this.trace = print && ((text) => print(`${String(this.nowMs).padStart(6)} ${text}`));
  }

  get nowMs() {
    return this.stage.time.nowMs;
  }

  get isCalm() {
    return [...this.queues.values()].every(({ isCalm }) => isCalm);
  }

  get isDrained() {
    for (const { partitions } of this.queues.values())
      for (const { isDrained } of partitions.values()) if (!isDrained) return false;
    return true;
  }

  follow(plan: QueuePlan) {
    this.queues.set(plan.name, new QueueRecord(this, plan));
    return this.queue(plan.name);
  }

  queue(name: string) {
    return this.queues.get(name) as QueueRecord;
  }

  queueOfGroup(name: string) {
    return [...this.queues.values()].find(({ group }) => group === name);
  }

  start() {
    let looks = 0;
    const look = () => {
      this.stage.time.after(LOOK_MS, look);
      for (const queue of this.queues.values()) checkProgress(queue);
      for (const server of this.stage.live) {
        const excess = server.memory.check(this.stage.setup.maxBufferBytes);
        if (excess !== undefined) this.fail("memory", `${server.name} ${excess}`);
      }
      if (++looks % 2 === 1) return;
      this.work.checkSpinning();
      if (!this.isDrained) this.explain();
    };
    this.stage.time.after(LOOK_MS, look);
  }

  fail(kind: string, text: string): undefined {
    this.trace?.(`VIOLATION ${kind}: ${text}`);
    if (this.violations.length < MAX_VIOLATIONS) this.violations.push(`${kind}: ${text} (at ${this.nowMs})`);
  }

  disturb(forMs: number) {
    this.disturbedUntilMs = Math.max(this.disturbedUntilMs, this.nowMs + forMs);
  }

  loseLeases(forMs: number) {
    this.disturb(forMs);
    this.leasesLostUntilMs = Math.max(this.leasesLostUntilMs, this.nowMs + forMs + SLACK_MS);
  }

  mayHaveLostLeases(sinceMs: number) {
    return this.leasesLostUntilMs + SLACK_MS >= sinceMs;
  }

  controlWritten(drafts: readonly Draft[], endOffset: number) {
    const records = drafts.map(
      ({ key, value }) => [String(key), value ? JSON.parse(String(value)) : undefined] as const,
    );
    this.trace?.(`the control topic gets ${records.map(([key, value]) => `${key}=${value}`).join(" ")}`);
    for (const { policies } of this.queues.values()) policies.written(records, endOffset);
    if (!records.some(([key, value]) => key.startsWith("queue/") && value === undefined)) return;
    const { state } = this.stage.kafka;
    state.mayBeDropped = true;
    state.noteTrouble();
  }

  /** A server says that it could not restore a partition's state. */
  stateLost({ queue, partition: name }: { queue: string; partition: string }) {
    const partition = this.queue(queue).partitions.get(name);
    if (!this.stage.kafka.state.wasDamaged) this.fail("state", `the state of ${name} is called lost, with no damage`);
    if (partition === undefined) return;
    partition.hasLostState = true;
    partition.upset(0);
  }

  /** A server has been given the answer to a read. */
  handedOut(
    server: SimulatedServer,
    request: { topic: string; partition: number; offset: number },
    result: ReadResult,
  ) {
    const name = `${request.topic}-${request.partition}`;
    const nextOffset = [...result.pieces].at(-1)?.nextOffset ?? request.offset;
    this.trace?.(`${server.name} reads ${name} from ${request.offset} to ${nextOffset}, ${result.bytes} B`);
    server.memory.handedOut(result);
    if (nextOffset <= (server.positions.get(name) ?? 0)) return;
    server.positions.set(name, nextOffset);
    this.work.causes++;
    if (request.topic === CONTROL_TOPIC) this.noteControlRead();
  }

  /** To be called when a server has read the control topic, or has gone. */
  noteControlRead() {
    const offset = Math.min(...this.stage.live.map(({ positions }) => positions.get(`${CONTROL_TOPIC}-0`) ?? 0));
    for (const { policies } of this.queues.values()) policies.readByAll(offset);
  }

  checkDrained() {
    for (const { partitions } of this.queues.values()) {
      for (const { isDrained, name, open, committedOffset } of partitions.values())
        if (!isDrained) this.fail("unfinished", `${name} stays at ${committedOffset}, with ${open.length} open`);
    }
  }

  /** At the end of a run: every server is well, and no queue has had to be restarted. */
  async checkServers() {
    for (const server of this.stage.live) {
      const { ready, problems } = server.replica.health();
      if (!ready) this.fail("health", `${server.name} is not ready: ${problems}`);
      const metrics = await server.metrics();
      const restarts =
        metrics instanceof ConnectError ? null : /^sublet_queue_restarts_total\S* [1-9].*/m.exec(metrics);
      if (restarts !== null) this.fail("bug", `${server.name} has ${restarts[0]}`);
    }
  }

  private explain() {
    for (const queue of this.queues.values()) {
      const server = queue.isCalm ? this.stage.anyServer() : undefined;
      if (server !== undefined) void checkExplain(queue, server);
    }
  }
}
