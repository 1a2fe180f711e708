import { durationFromMs, timestampFromMs } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError } from "@connectrpc/connect";
import { Resolution } from "../../gen/sublet/v1/admin_pb.js";
import { START_WALL_MS } from "./fake-time.js";
import type { QueueRecord } from "./judge/queue-record.js";
import type { Method, Request, SimulatedServer } from "./simulated-server.js";
import type { Stage } from "./stage.js";

/** How long a call that has failed may yet take effect, at a server that was frozen or cut off from Kafka. */
const IN_DOUBT_MS = 8000;

export const OPERATIONS = ["pause", "seek", "resolve", "update", "conflict", "create", "redrive", "read"] as const;

type Config = NonNullable<Request<"updateQueue">["config"]>;

/** Makes admin calls on one queue, one at a time, and tells the judge what they may have done. */
export class Operator {
  private last: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly stage: Stage,
    private readonly queue: QueueRecord,
  ) {}

  perform(operation: (typeof OPERATIONS)[number] | "restore") {
    this.last = this.last.then(
      (): unknown => (operation === "restore" || this.stage.phase === "storm") && this[operation](),
    );
    return this.last;
  }

  /** Makes the queue exist, with settings that hold together, and no pause. */
  private async restore() {
    for (const { policies } = this.queue; ; await this.stage.time.sleep(300)) {
      const { exists, isConflict, isPaused } = policies.latest;
      if (!exists) await this.create();
      else if (isConflict) await this.change({ lease: durationFromMs(500), maxLease: durationFromMs(3_600_000) });
      else if (isPaused) await this.call("resumeQueue", {});
      else return;
    }
  }

  private async pause() {
    await this.call("pauseQueue", {});
    await this.stage.time.sleep(this.stage.chance.between(0, 1500));
    if (this.stage.chance.happens(0.7)) await this.call("resumeQueue", {});
  }

  /** Deletes the queue first, if it exists. */
  private async create() {
    const { plan, policies } = this.queue;
    if (!plan.isMadeByApi) return;
    if (policies.latest.exists) {
      await this.call("deleteQueue", {});
      await this.stage.time.sleep(this.stage.chance.between(0, 1000));
    }
    const { ordering, maxAttempts, outageBrake, rateLimit, maxInFlight, backoff, ...times } = policies.settings.policy;
    const config = {
      ...{ ordering, maxAttempts, outageBrake, rateLimit, maxInFlight },
      topics: [plan.name],
      filter: plan.texts.filter,
      delay: durationFromMs(times.delayMs),
      lease: durationFromMs(times.leaseMs),
      maxLease: durationFromMs(times.maxLeaseMs),
      backoff: { initial: durationFromMs(backoff.initialMs), max: durationFromMs(backoff.maxMs) },
    };
    await this.call("createQueue", { config });
  }

  private update() {
    const { chance } = this.stage;
    const leaseMs = chance.pick([200, 500, 2000]);
    return this.change(
      chance.pick<Config>([
        { ordering: chance.pick(["none", "key", "partition"]) },
        { ordering: "key" },
        { lease: durationFromMs(leaseMs) },
        { lease: durationFromMs(leaseMs), maxLease: durationFromMs(chance.pick([leaseMs, 2500, 3_600_000])) },
        { delay: durationFromMs(chance.pick([0, 0, 1000, 5000])) },
        { maxAttempts: chance.pick([0, 1, 2, 4]) },
        { maxInFlight: chance.pick([0, 3, 10]) },
        { rateLimit: chance.pick([0, 50, 200]) },
      ]),
    );
  }

  /** Two updates at once, each of which is valid alone. */
  private async conflict() {
    await this.change({ lease: durationFromMs(500), maxLease: durationFromMs(3_600_000) });
    const [first, second] = this.stage.live.filter(({ clock }) => clock.isRunning);
    await Promise.all([
      this.change({ lease: durationFromMs(2000) }, first),
      this.change({ maxLease: durationFromMs(1000) }, second),
    ]);
    await this.call("describeQueue", {});
  }

  private async seek() {
    const { chance, judge, time } = this.stage;
    const sources = [...this.queue.partitions.values()].filter(({ isRedriven }) => !isRedriven);
    const one = chance.pick(sources);
    const offset = Math.min(one.log.marks.endOffset, one.log.marks.startOffset + chance.between(0, 10));
    const place = { topic: one.topic, partition: one.partition, offset: BigInt(offset) };
    const [target, partitions, highest] = chance.pick([
      [{ case: "earliest", value: true }, sources, 0],
      [{ case: "latest", value: true }, sources, Infinity],
      [{ case: "time", value: timestampFromMs(START_WALL_MS + chance.between(0, time.nowMs)) }, sources, Infinity],
      [{ case: "offsets", value: { partitions: [place] } }, [one], offset],
    ] as const);
    const request = { target } as Request<"seek">;
    if (chance.happens(0.1)) return this.call("seek", { ...request, dryRun: true });
    const wasInDoubt = partitions.map(({ seekTarget }) => seekTarget !== undefined);
    for (const partition of partitions) {
      partition.seekUntilMs = Infinity;
      partition.seekTarget = Math.max(partition.seekTarget ?? 0, highest);
    }
    const askedAtMs = time.nowMs;
    const response = await this.call("seek", request);
    partitions.forEach((partition, index) => {
      const results = response instanceof ConnectError ? [] : response.partitions;
      const isDone =
        results.some((each) => each.partition === partition.partition && !each.error) && !wasInDoubt[index];
      partition.seekUntilMs = time.nowMs + (isDone ? 0 : IN_DOUBT_MS);
      if (isDone) partition.seekTarget = undefined;
      if (isDone && partition.startedAfreshAtMs < askedAtMs)
        judge.fail("seek", `a Seek of ${partition.name} succeeded, and no commit has it`);
    });
  }

  private async resolve() {
    const { chance, time } = this.stage;
    const steady = [...this.queue.partitions.values()].filter(({ seekTarget }) => seekTarget === undefined);
    const message = chance.pick(steady.flatMap(({ open }) => open.slice(0, 3)));
    if (message === undefined) return;
    const action = chance.pick([Resolution.RETRY, Resolution.SKIP, Resolution.DEAD_LETTER]);
    const { topic, partition } = message.partition;
    const sentAtMs = time.nowMs;
    message.resolvedUntilMs = Infinity;
    message.mayBeRejected ||= action === Resolution.DEAD_LETTER;
    if (action === Resolution.SKIP) message.finishes++;
    const response = await this.call("resolveMessage", { topic, partition, offset: BigInt(message.offset), action });
    const code = response instanceof ConnectError ? response.code : undefined;
    message.resolvedUntilMs = time.nowMs + (code === Code.Unavailable ? IN_DOUBT_MS : 0);
    if (action !== Resolution.SKIP || code === Code.Unavailable) return;
    if (code === undefined) message.finished = { sentAtMs, answeredAtMs: time.nowMs };
    else message.finishes--;
  }

  private async redrive() {
    const { chance } = this.stage;
    const listed = await this.call("listDeadLetters", { pageSize: 3 });
    const ids = listed instanceof ConnectError ? [] : listed.deadLetters.map(({ id }) => id);
    const request = ids.length > 0 && chance.happens(0.5) ? { ids } : { all: true, limit: chance.pick([0, 2]) };
    await this.call(chance.pick(["redrive", "redrive", "discardDeadLetters"] as const), request);
    if (chance.happens(0.3)) await this.call("redrive", request);
  }

  private async read() {
    const { chance } = this.stage;
    const partition = chance.between(0, this.queue.plan.partitions - 1);
    for (const method of [
      "listQueues",
      "getLag",
      "describeQueue",
      "explain",
      "listMessages",
      "listDeadLetters",
    ] as const)
      await this.call(method, {});
    await this.call("peek", { topic: this.queue.name, partition });
    await this.stage.anyServer()?.stream("watchLag", { queue: this.queue.name }).next();
    await this.stage.anyServer()?.metrics();
  }

  change(config: Config, server?: SimulatedServer) {
    const paths = Object.keys(config).map((key) => key.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`));
    return this.call("updateQueue", { config, updateMask: { paths } }, server);
  }

  private async call<M extends Method>(method: M, request: Request<M>, server = this.stage.anyServer()) {
    const { judge, time } = this.stage;
    const { queue } = this;
    if (server === undefined) return new ConnectError("no server runs", Code.Unavailable);
    const askedAtMs = time.nowMs;
    const wasCalm = queue.calmSinceMs < askedAtMs - 1000;
    const text = judge.trace && JSON.stringify(request, (_, value) => (typeof value === "bigint" ? `${value}` : value));
    judge.trace?.(`the operator calls ${method} on ${server.name} for ${queue.name}: ${text}`);
    const response = await server.call(method, { ...request, queue: queue.name });
    const error = response instanceof ConnectError ? response : undefined;
    judge.trace?.(`the operator's ${method} ${error === undefined ? "succeeds" : `fails: ${error.message}`}`);
    if (error?.code === Code.NotFound && /no queue/.test(error.message)) queue.checkMayBeMissing(askedAtMs);
    // With nothing in the way, a pause holds on every server when its call returns.
    const isUndisturbed = wasCalm && Math.max(judge.disturbedUntilMs, queue.rebalancedAtMs) < askedAtMs;
    if (method === "pauseQueue" && error === undefined && isUndisturbed) queue.policies.readByAll(Infinity);
    return response;
  }
}
