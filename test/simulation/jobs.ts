import { durationFromMs } from "@bufbuild/protobuf/wkt";
import { ConnectError } from "@connectrpc/connect";
import { LeaseFailureReason, NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import type { LeaseRecord } from "./judge/lease-record.js";
import { type Answer, isInDoubt, type Settlement, settling } from "./judge/settlements.js";
import type { Step } from "./kafka.js";
import { ackInSpans } from "./runs.js";
import type { SimulatedServer } from "./simulated-server.js";
import type { Habit } from "./simulated-worker.js";
import type { Stage } from "./stage.js";

const ACTIONS = { retry: NackAction.RETRY, release: NackAction.RELEASE, reject: NackAction.REJECT };
const MAX_TRIES = 3;

interface Outgoing {
  readonly lease: LeaseRecord;
  readonly answered: (answer: Answer) => void;
}

/** Runs one worker's jobs, and settles each on any server. Like settlements of one millisecond share a call. */
export class Jobs {
  readonly held = new Set<LeaseRecord>();
  private readonly outbox = new Map<string, Outgoing[]>();

  constructor(
    private readonly stage: Stage,
    private readonly name: string,
    private readonly usesSpans: boolean,
    private readonly does: (habit: Habit, likelihood: number) => boolean,
  ) {}

  start(lease: LeaseRecord) {
    const { time, chance } = this.stage;
    const step = this.choose(lease);
    this.held.add(lease);
    if (step === "drop") this.drop(lease);
    else if (step === "hang") this.hang(lease, Infinity);
    else if (this.does("dawdles", 0.1)) this.hang(lease, time.nowMs + chance.between(0, 3 * lease.durationMs));
    else if (this.does("dawdles", 0.05)) time.after(1.2 * lease.durationMs, () => this.finish(lease, step));
    else
      time.after(
        this.usesSpans ? 20 * chance.pick([0, 1, 1, 1, 7]) : 10 * chance.between(0, 6),
        () => this.held.has(lease) && this.finish(lease, step),
      );
  }

  forget(lease: LeaseRecord) {
    this.held.delete(lease);
  }

  forgetAll() {
    this.held.clear();
  }

  private choose({ message }: LeaseRecord): Step {
    const { phase } = this.stage;
    const { steps = ["ack"] } = message.job;
    const step = phase === "finish" ? "ack" : steps[Math.min(message.deliveries, steps.length) - 1];
    if (step !== "ack") return step;
    return this.does("fails", 0.25) ? this.anyFailure() : this.does("dawdles", 0.04) ? "drop" : step;
  }

  private anyFailure(): Step {
    const { chance } = this.stage;
    return chance.pick<Step>(["retry", "retry", "release", "reject", { delayMs: chance.between(0, 2000) }]);
  }

  /** A job that was stuck may wake up long after its lease has ended, and report a failure. */
  private drop(lease: LeaseRecord) {
    const { time, chance } = this.stage;
    time.after(2 * lease.durationMs, () => this.forget(lease));
    if (this.does("repeats", 0.5))
      time.after(lease.durationMs + chance.between(0, 3000), () => this.finish(lease, this.anyFailure()));
  }

  private hang(lease: LeaseRecord, untilMs: number) {
    const { time } = this.stage;
    const { maxLeaseMs } = lease.queue.policies.latest.policy;
    const durationMs = maxLeaseMs <= 5000 && this.does("dawdles", 0.3) ? maxLeaseMs + 100 : lease.durationMs;
    const renew = async () => {
      if (!this.held.has(lease)) return;
      if (this.stage.phase === "finish" || time.nowMs >= untilMs) return this.finish(lease, "ack");
      const dueAtMs = time.nowMs + lease.durationMs / 3;
      const answer = await this.send(lease, { verb: "extend", durationMs });
      if (answer === "ok" || answer === LeaseFailureReason.MAX_LEASE || isInDoubt(answer))
        time.after(dueAtMs - time.nowMs, renew);
      else this.forget(lease);
    };
    time.after(lease.durationMs / 3, renew);
  }

  private async finish(lease: LeaseRecord, step: Step) {
    const { time, chance } = this.stage;
    this.forget(lease);
    // The same again, or the opposite, long after.
    if (this.does("repeats", 0.15))
      time.after(chance.between(0, 3000), () => this.finish(lease, chance.pick([step, "ack", this.anyFailure()])));
    const settlement: Settlement =
      step === "retry" || step === "release" || step === "reject"
        ? { verb: step }
        : typeof step === "object"
          ? { verb: "retry", delayMs: step.delayMs }
          : { verb: "ack", waitForCommit: chance.happens(0.5) };
    for (let tries = 1; isInDoubt(await this.send(lease, settlement)) && tries < MAX_TRIES; tries++)
      await time.sleep(200);
  }

  private send(lease: LeaseRecord, settlement: Settlement) {
    const key = Object.values(settlement).join(" ");
    if (!this.outbox.has(key)) {
      this.outbox.set(key, []);
      this.stage.time.after(0, () => this.flush(key, settlement));
    }
    return new Promise<Answer>((answered) => this.outbox.get(key)?.push({ lease, answered }));
  }

  private async flush(key: string, settlement: Settlement) {
    const { judge } = this.stage;
    const outgoing = this.outbox.get(key) as Outgoing[];
    this.outbox.delete(key);
    const server = this.stage.anyServer();
    if (server === undefined) {
      for (const { answered } of outgoing) answered("no answer");
      return;
    }
    const leases = [...new Set(outgoing.map(({ lease }) => lease))];
    const names = judge.trace && leases.map(({ name }) => name).join(", ");
    judge.trace?.(`${this.name} sends ${key} to ${server.name}: ${names}`);
    const checks = leases.map((lease) => settling(lease, settlement));
    const ids = leases.map(({ id }) => id);
    const call = (some: string[]) => this.call(server, settlement, some);
    const response = await (this.usesSpans && settlement.verb === "ack" ? ackInSpans(ids, call) : call(ids));
    const failures = response instanceof ConnectError ? undefined : (response?.failures ?? []);
    const reasons = new Map(failures?.map(({ leaseId, reason }) => [leaseId, reason]));
    const answerOf = ({ id }: LeaseRecord): Answer =>
      failures === undefined ? "no answer" : (reasons.get(id) ?? "ok");
    const words = judge.trace && new Set(leases.map(answerOf).map((answer) => LeaseFailureReason[answer] ?? answer));
    judge.trace?.(`${this.name} is told ${[...(words ?? [])]} for ${key}: ${names}`);
    if (response instanceof ConnectError && !server.clock.dead)
      judge.fail("settle", `${key} of ${leases[0].name} failed as a whole: ${response.message}`);
    leases.forEach((lease, index) => {
      checks[index](answerOf(lease));
    });
    for (const { lease, answered } of outgoing) answered(answerOf(lease));
  }

  private call(server: SimulatedServer, settlement: Settlement, leaseIds: string[]) {
    const { verb } = settlement;
    const delayMs = verb === "retry" ? settlement.delayMs : undefined;
    const delay = delayMs === undefined ? undefined : durationFromMs(delayMs);
    const request =
      verb === "ack"
        ? ({ case: verb, value: { leaseIds, waitForCommit: settlement.waitForCommit } } as const)
        : verb === "extend"
          ? ({ case: verb, value: { leaseIds, leaseDuration: durationFromMs(settlement.durationMs) } } as const)
          : ({ case: "nack", value: { leaseIds, action: ACTIONS[verb], delay, error: "no" } } as const);
    if (!this.stage.chance.happens(0.05)) return server.call(request.case, request.value);
    return server.stream("settle", { settlement: request }, new AbortController().signal).next();
  }
}
