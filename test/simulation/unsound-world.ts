import { ConnectError } from "@connectrpc/connect";
import type { Lease } from "../../gen/sublet/v1/dispatch_pb.js";
import { range } from "../support/until.js";
import { Chance } from "./chance.js";
import { strike } from "./faults.js";
import type { Method, Request, SimulatedServer } from "./simulated-server.js";
import { Stage } from "./stage.js";
import { CONTROL_TOPIC, type Texts } from "./sublet.js";

const STORM_MS = 5000;
const MAX_CALM_MS = 120_000;

function drawSetup(seed: number, changes: Texts, maxBufferBytes: number | undefined) {
  const chance = new Chance(~seed);
  const texts = {
    group: "g",
    ordering: chance.pick(["none", "key", "key", "partition"]),
    lease: "1s",
    maxAttempts: "0",
    rateLimit: chance.pick(["0", "0", "0", "100"]),
    maxInFlight: chance.pick(["0", "0", "0", "5"]),
    ...changes,
  };
  return {
    maxBufferBytes: maxBufferBytes ?? chance.pick([48_000, 1_000_000]),
    metadataChars: 4096,
    queues: [{ name: "jobs", partitions: chance.between(1, 3), texts }],
  };
}

/**
 * A run in which Kafka itself forgets things, beside the usual faults. Offsets then no longer name messages, so
 * the judge does not follow the queue. Each message has a value of its own, by which it is followed here.
 */
export class UnsoundWorld extends Stage {
  readonly log = this.kafka.log;
  readonly denied = this.kafka.denied;
  protected readonly acked = new Set<string>();
  private readonly partitionCount = this.setup.queues[0].partitions;
  private leases = 0;
  private produced = 0;

  constructor(seed: number, changes: Texts = {}, maxBufferBytes?: number) {
    super(seed, drawSetup(seed, changes, maxBufferBytes));
  }

  get commits() {
    return this.log.coordinator("g").commits;
  }

  /** Unclean elections cut the log, and producers fill the same offsets again. All that is left in it must be acked. */
  async cutLogs() {
    const { chance } = this;
    await this.begin();
    this.during(3, () => {
      const partition = this.partition(chance.between(0, this.partitionCount - 1));
      partition.elect(chance.between(0, partition.marks.endOffset));
      this.write(chance.between(0, 40));
    });
    this.during(chance.between(0, 4), () => strike(this, ["crash", "stop", "freeze", "expire", "cut", "election"]));
    return this.finishAll();
  }

  /** The group's commits vanish while `startFrom` is latest. No server that has known them may skip anything. */
  async loseCommits() {
    await this.begin();
    this.during(2, () => {
      for (const server of this.live) if (this.chance.happens(0.8)) server.expire();
      this.commits.clear();
      this.write(this.chance.between(1, 20));
    });
    return this.finishAll();
  }

  /** The control topic is denied after a pause, and every server starts again. Nothing may go out until a resume. */
  async hidePause() {
    const { kafka, time } = this;
    await this.begin();
    kafka.isFlaky = false;
    await time.run(5000);
    await this.setPaused(true);
    const leases = this.leases;
    this.denied.add(CONTROL_TOPIC);
    for (const server of this.live) {
      server.crash();
      this.startServer(server.address);
    }
    this.write(10);
    kafka.isFlaky = true;
    await time.run(20_000);
    this.denied.clear();
    await time.run(20_000);
    if (this.leases > leases) return [`${this.leases - leases} leases went out during a pause`];
    kafka.isFlaky = false;
    await this.setPaused(false);
    return this.finishAll();
  }

  /** Lets time pass until an admin call on the queue has ended, and throws its error. */
  async admin<M extends Method>(method: M, request: Request<M>, server = this.chance.pick(this.live)) {
    const response = await this.through(server.call(method, { ...request, queue: "jobs" }));
    if (response instanceof ConnectError) throw response;
    return response;
  }

  setPaused(paused: boolean) {
    return this.admin(paused ? "pauseQueue" : "resumeQueue", {});
  }

  append(count: number, partition = 0, topic = "jobs") {
    for (const _ of range(count)) {
      const [key, value] = [Buffer.from(this.chance.pick(["a", "b", "c"])), Buffer.from(String(++this.produced))];
      this.log.partition({ topic, partition }).append({ key, value, headers: [], timestampMs: 0 });
    }
  }

  async work() {
    for (; ; await this.time.sleep(50)) {
      const server = this.anyServer();
      if (server !== undefined) await this.pull(server);
    }
  }

  private async begin() {
    const { kafka, chance } = this;
    kafka.isFlaky = true;
    kafka.forgets = "sources and control";
    await kafka.createTopic("jobs", this.partitionCount);
    for (const _ of range(chance.pick([1, 2, 3]))) this.startServer();
    // With `startFrom: latest`, what is written before every server has looked at the topic may rightly be skipped.
    await this.time.run(MAX_CALM_MS, () => this.commits.size === this.partitionCount);
    kafka.isFlaky = false;
    await this.time.run(6000);
    kafka.isFlaky = true;
    for (const _ of range(3)) void this.work();
    this.write(chance.between(10, 40));
    this.during(3, () => this.write(chance.between(1, 20)));
  }

  private async finishAll() {
    await this.time.run(STORM_MS);
    this.kafka.isFlaky = false;
    const open = () =>
      range(this.partitionCount)
        .flatMap((partition) => [...this.partition(partition).read(0, Infinity).pieces])
        .flatMap(({ messages }) => messages.map(({ value }) => String(value)))
        .filter((value) => !this.acked.has(value));
    await this.time.run(MAX_CALM_MS, () => open().length === 0);
    return [...this.judge.violations, ...open().map((value) => `P1: message ${value} was never finished`)];
  }

  private during(count: number, action: () => void) {
    for (const _ of range(count)) this.time.after(this.chance.between(0, STORM_MS), action);
  }

  private partition(partition: number) {
    return this.log.partition({ topic: "jobs", partition });
  }

  private write(count: number) {
    for (const _ of range(count)) this.append(1, this.chance.between(0, this.partitionCount - 1));
  }

  private async pull(server: SimulatedServer) {
    const { chance, kafka } = this;
    const abort = new AbortController();
    const responses = server.stream("pull", { queue: "jobs", maxMessages: 5 }, abort.signal);
    const disconnect = () => server.clock.soon(() => abort.abort("the worker has gone"));
    server.streams.add(disconnect);
    for (let next = await responses.next(); next && !(next instanceof ConnectError); next = await responses.next()) {
      this.leases += next.leases.length;
      for (const lease of next.leases)
        this.time.after(chance.between(0, kafka.isFlaky && chance.happens(0.1) ? 1500 : 60), () => this.ack(lease));
    }
    server.streams.delete(disconnect);
  }

  private ack({ id, value }: Lease) {
    const server = this.anyServer();
    if (server === undefined) return;
    this.acked.add(Buffer.from(value ?? []).toString());
    void server.call("ack", { leaseIds: [id] });
  }
}
