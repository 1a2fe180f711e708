import { range } from "../support/until.js";
import { Chance } from "./chance.js";
import { FAULTS, KAFKA_BACKOFF_MS, strike } from "./faults.js";
import { OPERATIONS, Operator } from "./operator.js";
import { drawPlan, type Plan, withRuns } from "./plan.js";
import { Producer } from "./producer.js";
import { type RunOptions, Stage } from "./stage.js";
import { CONTROL_TOPIC } from "./sublet.js";

/** Long enough for a stall to break the promise of progress, and for a false cause to count. */
const HOLD_MS = 10_000;
const MAX_SETTLING_MS = 60_000;

export function planOf(seed: number) {
  // Neighbouring seeds start alike in this generator, so the plan has a stream of its own.
  const chance = new Chance(Math.imul(seed ^ (seed >>> 7), 0x2c1b3c6d) ^ 0x5bd1e995);
  const plan = drawPlan(chance);
  const mayHaveRuns = plan.queues.some(({ texts }) => texts.ordering === "none" && texts.delay === undefined);
  return mayHaveRuns && chance.happens(0.35) ? withRuns(plan, chance) : plan;
}

/** One seed's run: a storm, a hold in which only jobs misbehave, and a finish. Resolves to its violations. */
export function runSeed(seed: number, options: RunOptions = {}) {
  const plan = planOf(seed);
  options.trace?.(describe(plan));
  const stage = new Stage(seed, plan, options);
  const producer = new Producer(stage, plan);
  return stage.play(async () => {
    const operators = [...stage.judge.queues.values()].map((queue) => new Operator(stage, queue));
    await storm(stage, plan, producer, operators);
    await hold(stage, plan, producer, operators);
  });
}

async function storm(stage: Stage, plan: Plan, producer: Producer, operators: readonly Operator[]) {
  const { chance, time, kafka, judge } = stage;
  const { features, stormMs } = plan;
  const during = (count: number, action: () => unknown) => {
    for (const _ of range(count))
      time.after(
        chance.between(0, Math.floor(stormMs * (features.has("scatter") ? chance.pick([0.15, 1]) : 1)) - 1),
        action,
      );
  };
  const faults = (Object.keys(FAULTS) as (keyof typeof FAULTS)[]).filter((name) => features.has(name));
  const operations = OPERATIONS.filter((name) => features.has(name));

  stage.phase = "storm";
  if (features.has("deniedControl")) kafka.denied.add(CONTROL_TOPIC);
  if (features.has("smallRecords")) kafka.state.maxRecordBytes = 700;
  if (features.has("deniedState")) kafka.state.setMode("denied");
  if (features.has("badDeadLetters")) kafka.deadLetters = chance.pick(["slow", "refused"] as const);
  if (features.has("flakyKafka")) {
    kafka.isFlaky = true;
    kafka.forgets = operations.length > 0 ? "sources" : "sources and control";
    judge.disturb(stormMs + KAFKA_BACKOFF_MS);
  }
  if (features.has("expiry")) for (const { name } of plan.queues) await kafka.expire(name, chance.pick([3000, 6000]));
  kafka.batches.hasStretches = features.has("runs");
  producer.backlog();
  if (features.has("runs")) during(2, () => producer.torrent(chance.pick(plan.queues)));
  for (const _ of range(plan.replicas)) stage.startServer();
  const startWorkers = () => plan.workers.map((worker) => stage.startWorker(worker));
  if (plan.workersAtMs === 0) startWorkers();
  else time.after(plan.workersAtMs, startWorkers);
  if (features.has("create")) time.after(chance.between(0, 500), () => operators.at(-1)?.perform("create"));
  during(3, () => producer.some(chance.pick(plan.queues), chance.between(1, 12)));
  if (faults.length > 0) during(chance.between(1, 2 + faults.length), () => strike(stage, faults));
  if (operations.length > 0)
    during(chance.between(1, 2 + operations.length), () => chance.pick(operators).perform(chance.pick(operations)));
  await stage.pass(stormMs);
}

async function hold(stage: Stage, plan: Plan, producer: Producer, operators: readonly Operator[]) {
  const { chance, time, kafka, judge } = stage;
  judge.trace?.("--- the storm is over");
  stage.phase = "hold";
  kafka.isFlaky = false;
  if (chance.happens(0.7)) kafka.deadLetters = "taken";
  const restore = () => Promise.all(operators.map((operator) => operator.perform("restore")));
  let isRestored = false;
  // Some pauses and conflicts last for a while, so that Explain is asked about them.
  time.after(chance.pick([0, 0, 0, 7000]) * Number(plan.features.has("pause")), async () => {
    await restore();
    isRestored = true;
  });
  if (!(await stage.pass(MAX_SETTLING_MS, () => isRestored && judge.isCalm)))
    judge.fail("unsettled", "a stop, a rebalance or an operator's change has not ended");
  for (const queue of plan.queues) producer.some(queue, chance.between(3, 12));
  await stage.pass(HOLD_MS, () => judge.isDrained);
  kafka.deadLetters = "taken";
  if (judge.isDrained) return;
  // A stream that has held a job for long must be served again once that ends.
  stage.endMisbehaviour();
  await stage.pass(1500);
  for (const queue of plan.queues) producer.some(queue, chance.between(3, 12));
}

function describe({ features, queues, workers, ...rest }: Plan) {
  const lines = [...queues, ...workers].map((each) => JSON.stringify(each));
  return [`features: ${[...features].join(" ")}`, JSON.stringify(rest), ...lines].join("\n");
}

/** The first seed in a range that breaks a promise, with what it broke. */
export async function firstFailure(from: number, count: number) {
  for (const seed of range(count, from)) {
    const violations = await runSeed(seed);
    if (violations.length > 0) return { seed, violations };
  }
  return undefined;
}
