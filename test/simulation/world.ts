import { pino } from "pino";
import { MemoryLog } from "../../src/memory/memory-log.js";
import type { ReplicaSettings } from "../../src/server/queue-set.js";
import { PromiseChecker } from "../support/promise-checker.js";
import { range, seeded } from "../support/until.js";
import { FakeTime } from "./fake-time.js";
import { MAX_LINK_MS, SimulatedServer } from "./simulated-server.js";
import { SimulatedWorker } from "./simulated-worker.js";

const STORM_MS = 4000;
const MAX_CALM_MS = 120_000;
/** One read, with its bookkeeping, on each partition: what the budget may be passed by. */
const READ_BYTES = 3 * 12_000;

/** One run: a storm of faults, then a calm in which one message is held, then one in which everything must finish. */
export class World {
  readonly time = new FakeTime();
  readonly log = new MemoryLog();
  readonly checker = new PromiseChecker(() => this.time.nowMs, MAX_LINK_MS + 1);
  readonly random: () => number;
  readonly settings: ReplicaSettings;
  /** What the servers have warned of. */
  readonly warnings: string[] = [];
  readonly logger = pino({ level: "warn" }, { write: (line) => this.warnings.push(JSON.parse(line).msg) });
  readonly servers: SimulatedServer[] = [];
  /** Cuts a link between two replicas. */
  readonly links = new Set<() => void>();
  /** Topics that ACLs keep the servers from. */
  readonly denied = new Set<string>();
  wantsHostage = false;
  /** The lease that its worker keeps extending. */
  hostage: string | undefined;
  protected stormy = true;
  protected readonly partitionCount: number;

  constructor(seed: number) {
    this.random = seeded(seed);
    this.partitionCount = this.between(1, 3);
    const policy = {
      ordering: this.pick(["none", "key", "key", "partition"] as const),
      leaseMs: 1000,
      maxLeaseMs: 3_600_000,
      maxAttempts: this.pick([0, 2, 4]),
      backoff: { initialMs: 20, maxMs: 400, multiplier: 2 },
      outageBrake: true,
      rateLimit: this.pick([0, 0, 0, 100]),
      maxInFlight: this.pick([0, 0, 0, 5]),
      filter: this.pick([undefined, ({ headers }) => headers.length === 0]),
    };
    const source = { kind: "topics", topics: ["jobs"] } as const;
    const queue = {
      name: "jobs",
      group: "g",
      source,
      startFrom: "earliest",
      onOffsetOutOfRange: "earliest",
      deadLetterTopic: "jobs.dlq",
      redriveTopic: "_sublet.redrive.jobs",
      filterSource: "",
      policy,
    } as const;
    this.settings = { namespace: "sublet", maxBufferBytes: this.pick([48_000, 1_000_000]), queues: [queue] };
  }

  between(low: number, high: number) {
    return low + Math.floor(this.random() * (high - low + 1));
  }

  pick<T>(choices: readonly T[]) {
    return choices[this.between(0, choices.length - 1)];
  }

  fault(chance: number) {
    return this.stormy && this.random() < chance;
  }

  /** Whether a broker that has just started denies that a topic exists, once the queue has committed on it. */
  isForgetful(topic: string) {
    return ["jobs", "_sublet.control"].includes(topic) && this.log.coordinator("g").commits.size > 0 && this.fault(0.2);
  }

  anyServer(): SimulatedServer | undefined {
    return this.pick(this.servers.filter(({ clock }) => clock.isRunning));
  }

  /** Resolves to the promises that were broken. */
  async run() {
    const { time, checker } = this;
    await this.log.createTopic({ name: "jobs", partitionCount: this.partitionCount, settings: {} });
    this.log.coordinator("g").maxMetadataChars = this.pick([4096, 4096, 200]);
    if (this.random() < 0.2) this.denied.add("_sublet.control");
    for (const index of range(this.pick([1, 1, 2, 3])))
      this.servers.push(new SimulatedServer(this, `server${index}:1`));
    for (const _ of range(3)) new SimulatedWorker(this);
    this.produce(this.between(10, 40));
    for (const _ of range(3)) time.after(this.between(0, STORM_MS), () => this.produce(this.between(1, 20)));
    for (const _ of range(this.between(0, 5))) time.after(this.between(0, STORM_MS), () => this.strike());
    await time.run(STORM_MS, () => this.checkMemory());

    this.stormy = false;
    await time.run(3000, () => this.checkMemory());
    this.wantsHostage = true;
    this.produce(15);
    const explained = () =>
      this.live.some(({ queue }) =>
        [...queue.parts.ownership.holdings.values()].some(({ ledger }) => ledger.checkpointFull),
      );
    if (
      !(await time.run(
        MAX_CALM_MS,
        () => this.checkMemory() || checker.unfinished(this.hostage).length === 0 || explained(),
      ))
    ) {
      checker.fail(`P5: ${checker.unfinished(this.hostage)} wait, although only ${this.hostage} is held`);
    }

    this.wantsHostage = false;
    this.hostage = undefined;
    const commits = this.log.coordinator("g").commits;
    const isDrained = (partition: number) =>
      commits.get(`jobs-${partition}`)?.offset === this.log.partition({ topic: "jobs", partition }).marks.endOffset;
    const isTidy = ({ queue }: SimulatedServer) =>
      queue.parts.context.board.usage.totalBytes === 0 &&
      [...queue.parts.dispatcher.streams].every(
        (stream) => stream.load === 0 && stream.heldBytes === 0 && stream.reservedBytes === 0,
      );
    if (!(await time.run(MAX_CALM_MS, () => range(this.partitionCount).every(isDrained) && this.live.every(isTidy)))) {
      checker.fail(
        `no convergence: drained ${range(this.partitionCount).map(isDrained)}, memory and credit returned ${this.live.map(isTidy)}`,
      );
    }
    if (checker.unfinished().length > 0) checker.fail(`P1: ${checker.unfinished()} never finished`);
    return checker.violations;
  }

  protected get live() {
    return this.servers.filter(({ clock }) => !clock.dead);
  }

  private checkMemory() {
    for (const { queue } of this.live) {
      const { totalBytes } = queue.parts.context.board.usage;
      if (totalBytes > this.settings.maxBufferBytes + READ_BYTES)
        this.checker.fail(`P4: a server holds ${totalBytes} bytes`);
    }
    return false;
  }

  private produce(count: number) {
    const { ordering, filter } = this.settings.queues[0].policy;
    for (const _ of range(count)) {
      const partition = this.between(0, this.partitionCount - 1);
      const log = this.log.partition({ topic: "jobs", partition });
      const key = this.pick(["a", "a", "b", "c", "d", null]);
      const headers = this.random() < 0.15 ? [{ key: "unwanted", value: null }] : [];
      const value = Buffer.from(`${partition}/${log.marks.endOffset} `.padEnd(this.between(100, 900)));
      const offset = log.append({ key: key === null ? null : Buffer.from(key), value, headers, timestampMs: 0 });
      this.checker.produced(partition, offset, ordering === "none" ? null : ordering === "key" ? key : "");
      if (filter !== undefined && headers.length > 0) this.checker.excused(partition, offset);
      if (this.random() < 0.15) log.skip(this.pick([1, 1, 3, 5000, 2 ** 33]));
    }
  }

  protected strike() {
    const server = this.anyServer();
    if (server === undefined || server.stopping) return;
    const replace = () =>
      this.time.after(this.between(0, 800), () => this.servers.push(new SimulatedServer(this, server.address)));
    const cutStreams = () => {
      for (const cut of [...server.sockets]) if (!this.links.has(cut)) cut();
    };
    this.pick([
      () => [server.crash(), replace()],
      () => server.stop().then(replace),
      () => [cutStreams(), server.freeze(this.between(1100, 2500))],
      () => server.expire(),
      () => this.pick([...this.links])?.(),
      () => this.compact(),
      () => server.queue.parts.watch.hurry(),
      () => this.log.partition({ topic: "jobs", partition: this.between(0, this.partitionCount - 1) }).elect(),
    ])();
  }

  protected compact() {
    const partition = this.between(0, this.partitionCount - 1);
    this.log.partition({ topic: "jobs", partition }).remove((offset) => {
      if (offset % 3 === 0) this.checker.removed(partition, offset);
      return offset % 3 === 0;
    });
  }
}

/** The first seed in a range that breaks a promise, with what it broke. */
export async function firstFailure(from: number, count: number) {
  for (const seed of range(count, from)) {
    const violations = await new World(seed).run().catch((error) => [String(error.stack)]);
    if (violations.length > 0) return { seed, violations };
  }
  return undefined;
}
