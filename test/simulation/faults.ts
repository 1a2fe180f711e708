import type { Feature } from "./plan.js";
import type { SimulatedServer } from "./simulated-server.js";
import type { Stage } from "./stage.js";

const MAX_REPLICAS = 4;
/** The longest wait before a server tries Kafka again. */
export const KAFKA_BACKOFF_MS = 2000;
/** The same for the state topic, with the time that a slow write takes. */
const STATE_RECOVERY_MS = 5000;

type Fault = (stage: Stage, server: SimulatedServer) => unknown;

function replace(stage: Stage, { address }: SimulatedServer) {
  // Leases run out in the longer pauses.
  const pauseMs = stage.chance.between(0, stage.chance.pick([800, 800, 4000]));
  stage.judge.disturb(pauseMs);
  stage.time.after(pauseMs, () =>
    stage.startServer(stage.live.some((each) => each.address === address) ? undefined : address),
  );
}

function anyPartition({ chance, setup, kafka }: Stage) {
  const { name: topic, partitions } = chance.pick(setup.queues);
  const partition = chance.between(0, partitions - 1);
  return { topic, partition, log: kafka.log.partition({ topic, partition }) };
}

/** Only a new owner reads the state topic. */
function mayRestart(stage: Stage, server: SimulatedServer) {
  if (stage.chance.happens(0.6)) void stage.chance.pick<Fault>([FAULTS.crash, FAULTS.stop])(stage, server);
}

function impairState({ chance, judge, kafka, time }: Stage, mode: "denied" | "slow") {
  const forMs = chance.between(200, 6000);
  kafka.state.setMode(mode);
  judge.disturb(forMs + STATE_RECOVERY_MS);
  time.after(forMs, () => kafka.state.setMode("works"));
}

export const FAULTS = {
  stop: (stage, server) => server.stop().then(() => replace(stage, server)),
  join: (stage) => stage.live.length < MAX_REPLICAS && stage.startServer(),
  leave: (stage, server) => stage.live.filter(({ isStopping }) => !isStopping).length > 1 && server.stop(),
  crash(stage, server) {
    server.crash();
    replace(stage, server);
  },
  freeze: ({ chance }, server) => server.freeze(chance.pick([chance.between(100, 900), chance.between(1100, 5000)])),
  expire: (_, server) => server.expire(),
  cut({ judge, network }, server) {
    judge.trace?.(`links of ${server.name} are cut`);
    network.cut(server);
  },
  blackHole(stage, server) {
    const other = stage.chance.pick(stage.live.filter((each) => each !== server));
    if (other === undefined) return;
    const forMs = stage.chance.between(500, 10_000);
    stage.judge.trace?.(`nothing passes between ${server.name} and ${other.name} for ${forMs} ms`);
    stage.network.blackHole([server, other], forMs);
  },
  outage({ chance, judge, kafka, time }) {
    const forMs = chance.between(200, 7000);
    judge.trace?.(`Kafka is down for ${forMs} ms`);
    kafka.downUntilMs = Math.max(kafka.downUntilMs, time.nowMs + forMs);
    judge.disturb(forMs + KAFKA_BACKOFF_MS);
  },
  election(stage) {
    const { topic, partition, log } = anyPartition(stage);
    stage.judge.trace?.(`${topic}-${partition} elects a leader`);
    log.elect();
  },
  compaction(stage) {
    const { topic, partition } = anyPartition(stage);
    stage.kafka.compact(topic, partition, (offset) => offset % 3 === 0);
  },
  retention(stage) {
    const { topic, partition, log } = anyPartition(stage);
    const { startOffset, endOffset } = log.marks;
    stage.kafka.deleteBefore(topic, partition, Math.min(endOffset, startOffset + stage.chance.between(1, 15)));
  },
  clockStep({ chance, judge, time }) {
    const byMs = chance.pick([-8000, -1500, -200, 200, 5000, 3_600_000]);
    judge.trace?.(`the servers' clocks step by ${byMs} ms`);
    time.step(byMs);
  },
  stateCompaction: ({ kafka }) => kafka.state.compact(),
  stateDeleted(stage, server) {
    stage.kafka.state.delete();
    mayRestart(stage, server);
  },
  stateCorrupt(stage, server) {
    stage.kafka.state.corrupt();
    mayRestart(stage, server);
  },
  /** It dies just after one of its next state records or tombstones has been stored. */
  crashAtWrite(stage, server) {
    let left = stage.chance.between(1, 4);
    stage.kafka.state.afterWrite.set(server, () => {
      if (--left === 0 && stage.phase === "storm" && server.clock.isRunning && !server.isStopping)
        FAULTS.crash(stage, server);
    });
  },
  stateDenied(stage, server) {
    impairState(stage, "denied");
    mayRestart(stage, server);
  },
  stateSlow: (stage) => impairState(stage, "slow"),
  oldMember: ({ kafka: { state } }) => state.setOldMember(!state.hasOldMember),
} satisfies Partial<Record<Feature, Fault>>;

/** One of these faults strikes some server that runs. */
export function strike(stage: Stage, kinds: readonly (keyof typeof FAULTS)[]) {
  const server = stage.anyServer();
  if (server !== undefined && !server.isStopping) void (FAULTS[stage.chance.pick(kinds)] as Fault)(stage, server);
}
