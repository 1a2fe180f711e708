import type { Lease } from "../../src/core/lease/lease.js";
import type { WatchedTopic } from "../../src/queue/ownership/topic-watch.js";
import type { ReplicaSettings } from "../../src/server/queue-set.js";
import { range } from "../support/until.js";
import { SimulatedServer } from "./simulated-server.js";
import { World } from "./world.js";

const STORM_MS = 5000;
const MAX_CALM_MS = 120_000;
const CONTROL = "_sublet.control";

/**
 * A run in which Kafka itself forgets things, beside the usual faults. Offsets then no longer name messages, so
 * the usual checker does not apply. Each message has a value of its own, by which it is followed.
 */
export class UnsoundWorld extends World {
  protected readonly acked = new Set<string>();
  private leases = 0;
  private produced = 0;

  constructor(seed: number, changes: object = {}) {
    super(seed);
    const [queue] = this.settings.queues;
    const policy = { ...queue.policy, filter: undefined, maxAttempts: 0 };
    Object.assign(this.settings, { queues: [{ ...queue, policy, ...changes }] } satisfies Partial<ReplicaSettings>);
  }

  /** Unclean elections cut the log, and producers fill the same offsets again. All that is left in it must be acked. */
  async cutLogs() {
    await this.begin();
    this.during(3, () => {
      const partition = this.partition(this.between(0, this.partitionCount - 1));
      partition.elect(this.between(0, partition.marks.endOffset));
      this.write(this.between(0, 40));
    });
    this.during(this.between(0, 4), () => this.strike());
    return this.finish();
  }

  /** The group's commits vanish while `startFrom` is latest. No server that has known them may skip anything. */
  async loseCommits() {
    await this.begin();
    this.during(2, () => {
      for (const server of this.live) if (this.random() < 0.8) server.expire();
      this.log.coordinator("g").commits.clear();
      this.write(this.between(1, 20));
    });
    return this.finish();
  }

  /** The control topic is denied after a pause, and every server starts again. Nothing may go out until a resume. */
  async hidePause() {
    await this.begin();
    this.stormy = false;
    await this.time.run(5000);
    await this.setPaused(true);
    const leases = this.leases;
    this.denied.add(CONTROL);
    for (const server of this.live) {
      server.crash();
      this.servers.push(new SimulatedServer(this, server.address));
    }
    this.write(10);
    this.stormy = true;
    await this.time.run(20_000);
    this.denied.clear();
    await this.time.run(20_000);
    if (this.leases > leases) return [`${this.leases - leases} leases went out during a pause`];
    this.stormy = false;
    await this.setPaused(false);
    return this.finish();
  }

  /** Removing messages is another world's business. */
  protected override compact() {}

  private async begin() {
    await this.log.createTopic({ name: "jobs", partitionCount: this.partitionCount, settings: {} });
    for (const index of range(this.pick([1, 2, 3]))) this.servers.push(new SimulatedServer(this, `server${index}:1`));
    await this.time.run(
      MAX_CALM_MS,
      () =>
        this.log.coordinator("g").commits.size === this.partitionCount &&
        this.live.every(({ queue }) => this.hasLooked(queue.parts.watch.topics.get("jobs"))),
    );
    for (const _ of range(3)) void this.work();
    this.write(this.between(10, 40));
    this.during(3, () => this.write(this.between(1, 20)));
  }

  private hasLooked(topic: WatchedTopic | undefined) {
    const isLatest = this.settings.queues[0].startFrom === "latest";
    return topic !== undefined && (!isLatest || topic.endsAtStart.size === topic.untouchedPartitions);
  }

  private async finish() {
    await this.time.run(STORM_MS);
    this.stormy = false;
    const open = () =>
      range(this.partitionCount)
        .flatMap((partition) => [...this.partition(partition).read(0, Infinity).pieces])
        .flatMap(({ messages }) => messages.map(({ value }) => String(value)))
        .filter((value) => !this.acked.has(value));
    await this.time.run(MAX_CALM_MS, () => open().length === 0);
    return open().map((value) => `P1: message ${value} was never finished`);
  }

  /** Lets time pass until the call has ended. */
  async through<T>(call: Promise<T>) {
    let isDone = false;
    const ended = () => {
      isDone = true;
    };
    call.then(ended, ended);
    await this.time.run(MAX_CALM_MS, () => isDone);
    return call;
  }

  setPaused(paused: boolean) {
    return this.through(this.pick(this.live).replica.changes.setPaused("jobs", paused));
  }

  append(count: number, partition = 0, topic = "jobs") {
    for (const _ of range(count)) {
      const [key, value] = [Buffer.from(this.pick(["a", "b", "c"])), Buffer.from(String(++this.produced))];
      this.log.partition({ topic, partition }).append({ key, value, headers: [], timestampMs: 0 });
    }
  }

  private during(count: number, action: () => void) {
    for (const _ of range(count)) this.time.after(this.between(0, STORM_MS), action);
  }

  private partition(partition: number) {
    return this.log.partition({ topic: "jobs", partition });
  }

  private write(count: number) {
    for (const _ of range(count)) this.append(1, this.between(0, this.partitionCount - 1));
  }

  async work() {
    const options = {
      workerId: "",
      maxMessages: 5,
      maxBytes: 1e6,
      leaseMs: 1000,
      limit: Infinity,
      releaseOnDisconnect: false,
    };
    for (; ; await new Promise<void>((resolve) => this.time.after(50, resolve))) {
      const server = this.anyServer();
      if (server === undefined) continue;
      const pull = server.queue.pull(options, Infinity, []);
      const broken = new Promise<undefined>((resolve) => server.sockets.add(() => resolve(undefined)));
      for (;;) {
        const update = await Promise.race([pull.next(), broken]);
        if (update === undefined) server.clock.soon(() => pull.abandon());
        if (update?.kind !== "delivery") break;
        this.leases += update.leases.length;
        for (const lease of update.leases)
          this.time.after(this.between(0, this.fault(0.1) ? 1500 : 60), () => this.ack(lease));
      }
    }
  }

  private ack({ id, message }: Lease) {
    const replica = this.anyServer()?.replica;
    if (replica === undefined) return;
    this.acked.add(String(message.value));
    void replica.settle(replica.route([id]), { verb: "ack", waitForCommit: false });
  }
}
