import { Chance } from "./chance.js";
import { FakeTime } from "./fake-time.js";
import { Judge } from "./judge/judge.js";
import { Kafka } from "./kafka.js";
import { Network } from "./network.js";
import { SimulatedServer } from "./simulated-server.js";
import { SimulatedWorker, type WorkerPlan } from "./simulated-worker.js";
import { type QueueSettings, queueSettings, type Texts } from "./sublet.js";

const MAX_FINISH_MS = 180_000;
const MAX_CALL_MS = 120_000;
const MAX_SWEEP_MS = 40_000;
const IDLE_MS = 5000;

/** A queue reads the topic of its own name. */
export interface QueuePlan {
  readonly name: string;
  readonly partitions: number;
  readonly texts: Texts;
  /** It is not in the file, and exists only once CreateQueue has made it. */
  readonly isMadeByApi?: boolean;
}

export interface Setup {
  readonly maxBufferBytes: number;
  /** The longest commit metadata that Kafka takes. */
  readonly metadataChars: number;
  readonly queues: readonly QueuePlan[];
}

export interface RunOptions {
  /** Is given a line for each event. */
  readonly trace?: ((line: string) => void) | undefined;
  /** Goes on after a violation, to find those of other kinds. */
  readonly keepGoing?: boolean | undefined;
}

/** Kafka, servers and workers in simulated time, with the judge looking on. A seed or a test says what happens. */
export class Stage {
  readonly time = new FakeTime();
  readonly chance: Chance;
  readonly kafka = new Kafka(this);
  readonly network = new Network(this);
  readonly judge: Judge;
  readonly fileQueues: QueueSettings[];
  readonly workers: SimulatedWorker[] = [];
  /** What the servers have warned of. */
  readonly warnings: string[] = [];
  /**
   * In a storm, workers are unreliable and faults strike. In a hold, only jobs misbehave: they hang, expire and fail as
   * their steps say. In the finish, every job succeeds.
   */
  phase: "storm" | "hold" | "finish" = "hold";
  private readonly servers: SimulatedServer[] = [];

  constructor(
    seed: number,
    readonly setup: Setup,
    private readonly options: RunOptions = {},
  ) {
    this.chance = new Chance(seed);
    this.judge = new Judge(this, options.trace);
    this.fileQueues = setup.queues
      .filter(({ isMadeByApi }) => !isMadeByApi)
      .map(({ name, texts }) => queueSettings(name, { topics: name, ...texts }));
  }

  get live() {
    return this.servers.filter(({ clock }) => !clock.dead);
  }

  anyServer(): SimulatedServer | undefined {
    return this.chance.pick(this.servers.filter(({ clock }) => clock.isRunning));
  }

  /** By default at the first address that is free. */
  startServer(address?: string) {
    let index = 0;
    while (this.live.some((server) => server.address === `server${index}:1`)) index++;
    const server = new SimulatedServer(this, address ?? `server${index}:1`, `s${this.servers.length}`);
    this.judge.trace?.(`${server.name} starts at ${server.address}`);
    this.servers.push(server);
    return server;
  }

  startWorker(plan: WorkerPlan) {
    const worker = new SimulatedWorker(this, `w${this.workers.length}`, plan);
    this.workers.push(worker);
    return worker;
  }

  /** Lets time pass, but not beyond a violation. Resolves to whether it stopped early. */
  pass(maxMs: number, isDone = () => false) {
    return this.time.run(maxMs, () => (this.judge.violations.length > 0 && !this.options.keepGoing) || isDone());
  }

  /** Lets time pass until the call has ended. */
  async through<T>(call: Promise<T>) {
    let isDone = false;
    const ended = () => {
      isDone = true;
    };
    call.then(ended, ended);
    if (!(await this.time.run(MAX_CALL_MS, () => isDone))) throw new Error("a call never ended");
    return call;
  }

  /** Makes the topics, runs the script, and then demands that everything finishes. Resolves to the violations. */
  async play(script: () => Promise<unknown>) {
    const { judge, kafka, setup } = this;
    const thrown = (error: unknown) => judge.fail("bug", String((error as Error)?.stack ?? error));
    process.on("unhandledRejection", thrown);
    try {
      for (const plan of setup.queues) {
        await kafka.createTopic(plan.name, plan.partitions);
        kafka.log.coordinator(judge.follow(plan).group).maxMetadataChars = setup.metadataChars;
      }
      judge.start();
      await script();
      await this.finish();
    } catch (error) {
      thrown(error);
    }
    process.off("unhandledRejection", thrown);
    return judge.violations;
  }

  endMisbehaviour() {
    if (this.phase !== "finish") this.judge.trace?.("--- every job succeeds from here on");
    this.phase = "finish";
  }

  private async finish() {
    const { judge, kafka } = this;
    this.endMisbehaviour();
    await this.pass(MAX_FINISH_MS, () => judge.isDrained);
    if (judge.violations.length > 0) return;
    judge.checkDrained();
    judge.trace?.("--- everything is finished");
    await this.pass(MAX_FINISH_MS, () => judge.isCalm);
    await this.pass(MAX_SWEEP_MS, () => kafka.state.live.size === 0);
    const [left] = kafka.state.live.keys();
    if (left !== undefined) judge.fail("state", `${left} stays in the state topic, with everything finished`);
    // The next commit says that there are no copies any more.
    await this.pass(1500);
    const checkIdle = judge.work.watchIdle();
    await this.pass(IDLE_MS);
    checkIdle();
    await this.through(judge.checkServers());
  }
}
