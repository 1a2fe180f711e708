import { durationFromMs } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError } from "@connectrpc/connect";
import type { PullResponse, ReceiveResponse } from "../../gen/sublet/v1/dispatch_pb.js";
import { Jobs } from "./jobs.js";
import { checkIdleReason } from "./judge/idle-reasons.js";
import { checkLease, checkLoss } from "./judge/lease-checks.js";
import type { QueueRecord } from "./judge/queue-record.js";
import { StreamRecord } from "./judge/stream-record.js";
import { leasesIn } from "./runs.js";
import type { SimulatedServer } from "./simulated-server.js";
import type { Stage } from "./stage.js";

/** What a worker may do in a storm. */
export type Habit = "fails" | "dawdles" | "repeats" | "reconnects" | "dies" | "limits";

export interface WorkerPlan {
  readonly queue: string;
  readonly maxMessages: number;
  readonly maxBytes?: number;
  /** Default: the queue's. */
  readonly leaseMs?: number | undefined;
  /** It asks for runs, and acks in spans. */
  readonly takesRuns?: boolean;
  readonly usesReceive?: boolean;
  readonly releaseOnDisconnect?: boolean;
  readonly habits?: readonly Habit[];
  /** The server that it pulls from while that one runs. Default: any. */
  readonly server?: SimulatedServer;
}

/** Keeps one Pull or Receive call open on some server, and hands what it gets to its jobs. */
export class SimulatedWorker {
  private readonly queue: QueueRecord;
  private readonly jobs: Jobs;
  private disconnect = () => {};
  private deadUntilMs = 0;

  constructor(
    private readonly stage: Stage,
    private readonly name: string,
    private readonly plan: WorkerPlan,
  ) {
    this.queue = stage.judge.queue(plan.queue);
    this.jobs = new Jobs(stage, name, plan.takesRuns ?? false, (habit, likelihood) => this.does(habit, likelihood));
    void this.run();
  }

  /** It forgets its leases, and starts again after `forMs`. */
  die(forMs = Infinity) {
    this.stage.judge.trace?.(`${this.name} dies`);
    this.deadUntilMs = this.stage.time.nowMs + forMs;
    this.disconnect();
    this.jobs.forgetAll();
  }

  private does(habit: Habit, likelihood: number) {
    const { phase, chance } = this.stage;
    return phase === "storm" && this.plan.habits?.includes(habit) === true && chance.happens(likelihood);
  }

  private async run() {
    const { stage, plan } = this;
    const { time, chance } = stage;
    for (let isRefused = false; this.deadUntilMs < Infinity; ) {
      await time.sleep(isRefused ? chance.between(100, 500) : chance.between(1, plan.usesReceive ? 20 : 150));
      const server = plan.server?.clock.isRunning ? plan.server : stage.anyServer();
      // A worker that polls takes no more until it has room.
      isRefused = server === undefined || time.nowMs < this.deadUntilMs;
      if (isRefused || (plan.usesReceive && this.jobs.held.size >= 2 * plan.maxMessages)) isRefused = true;
      else isRefused = await this.connect(server as SimulatedServer);
    }
  }

  /** Resolves to whether the call ended with an error. */
  private async connect(server: SimulatedServer) {
    const { stage, plan, queue, name } = this;
    const { time, chance, judge } = stage;
    const { maxMessages, maxBytes = 16 * 1024 * 1024, usesReceive, releaseOnDisconnect = false } = plan;
    const leaseMs = (plan.leaseMs ?? Infinity) <= queue.policies.latest.policy.maxLeaseMs ? plan.leaseMs : undefined;
    const limit = !usesReceive && this.does("limits", 0.5) ? chance.between(1, 9) : 0;
    const brought = usesReceive ? [] : [...this.jobs.held];
    // Every other worker, and with no draw, so that a seed keeps the rest of its story.
    const prefetch = !usesReceive && name.charCodeAt(name.length - 1) % 2 === 0 ? maxMessages >> 1 : 0;
    const bounds = { maxMessages, prefetch, maxBytes, leaseMs, limit };
    const stream = new StreamRecord(queue, name, server, bounds, brought);
    const request = {
      queue: plan.queue,
      workerId: name,
      maxMessages,
      maxBytes: BigInt(maxBytes),
      leaseDuration: leaseMs === undefined ? undefined : durationFromMs(leaseMs),
    };
    const abort = new AbortController();
    let hangUp = () => {};
    const disconnect = () => {
      if (!stream.isOpen) return;
      stream.close("disconnects");
      if (releaseOnDisconnect && !usesReceive) for (const lease of stream.releaseAll()) this.jobs.forget(lease);
      server.clock.soon(() => abort.abort("the worker has gone"));
      hangUp();
    };
    this.disconnect = disconnect;
    server.streams.add(disconnect);
    if (this.does("reconnects", 0.6)) time.after(chance.between(0, 2000), disconnect);
    if (this.does("dies", 0.4)) time.after(chance.between(0, 2000), () => this.die(chance.between(0, 1500)));

    const read = async () => {
      if (usesReceive) {
        const wait = durationFromMs(stage.phase === "storm" ? chance.pick([0, 300, 9000]) : 20_000);
        const response = await server.call("receive", { ...request, wait }, abort.signal);
        return response instanceof ConnectError ? response : this.take(stream, response);
      }
      const idleTimeout = this.does("limits", 0.3) ? durationFromMs(chance.between(50, 1000)) : undefined;
      const heldLeaseIds = brought.map(({ id }) => id);
      const acceptRuns = plan.takesRuns;
      const more = { limit: BigInt(limit), idleTimeout, releaseOnDisconnect, heldLeaseIds, acceptRuns, prefetch };
      for (const responses = server.stream("pull", { ...request, ...more }, abort.signal); ; ) {
        const response = await responses.next();
        if (response === undefined || response instanceof ConnectError) return response;
        this.take(stream, response);
      }
    };
    const error = await new Promise<ConnectError | undefined>((resolve, reject) => {
      hangUp = () => resolve(undefined);
      read().then(resolve, reject);
    });
    server.streams.delete(disconnect);
    if (error?.code === Code.NotFound) queue.checkMayBeMissing(stream.openedAtMs);
    if (stream.isOpen) stream.close(error === undefined ? "ends" : `ends: ${error.message}`);
    if (error?.code === Code.Aborted && !stream.hasLostLeases && !judge.mayHaveLostLeases(stream.openedAtMs))
      judge.fail("stream", `${stream.name} was ended with ABORTED, although none of its leases expired`);
    return error !== undefined;
  }

  private take(stream: StreamRecord, response: PullResponse | ReceiveResponse): undefined {
    const { idleReason, idleDetail } = response;
    const leases = leasesIn(response);
    this.stage.judge.trace?.(
      `${stream.name} gets ${leases.length - response.leases.length} of ${leases.length} in runs`,
    );
    if (!stream.isOpen) {
      if (leases.length > 0) this.stage.judge.loseLeases(0);
      return;
    }
    const lose = (id: string) => {
      const lease = this.queue.leases.get(id);
      if (lease === undefined) return false;
      checkLoss(stream, lease);
      this.jobs.forget(lease);
      return true;
    };
    const lostAtOnce = ("lostLeaseIds" in response ? response.lostLeaseIds : []).filter((id) => !lose(id));
    for (const given of leases) {
      const lease = checkLease(stream, given);
      if (lease !== undefined) this.jobs.start(lease);
    }
    for (const id of lostAtOnce) lose(id);
    if (leases.length === 0) checkIdleReason(stream, idleReason, idleDetail);
  }
}
