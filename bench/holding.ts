import { uniqueName } from "../test/support/java-client.js";
import type { ServerProcess } from "../test/support/server-process.js";
import { CONCURRENCY, type Contender } from "./contenders.js";
import type { HoldingTask } from "./holding-task.js";
import { Consumer, cpuSeconds, peakMiB, type Rig } from "./rig.js";

// Runs on one partition that has more open messages than a checkpoint can list, so that it spills to the state topic.

const QUEUE = "jobs";
const MAX_TAKEOVER_MS = 120_000;
/** Long enough to produce and drain the other messages first. */
const DUE_IN_MS = 25_000;
const SPREAD_MS = 10_000;

export interface HoldingLoad extends Pick<HoldingTask, "count" | "delayed" | "scheduled" | "held"> {
  readonly topic: string;
}

export interface HoldingOptions {
  readonly policy?: object;
  readonly maxBufferBytes?: string;
  /** A load that spills. It runs first, on another queue. */
  readonly warmUp?: HoldingLoad;
}

const startWorker = () => new Consumer<HoldingTask>("holding-worker.ts");

function taskOf({ url }: ServerProcess, queue: string, { count, delayed, scheduled, held }: HoldingLoad): HoldingTask {
  return { target: url, queue, concurrency: CONCURRENCY, count, delayed, scheduled, held };
}

/** Messages over `keys` keys in random order, with the first message of one key held. */
export async function heldKey(
  rig: Rig,
  count: number,
  keys: number,
): Promise<Required<Omit<HoldingLoad, "delayed" | "scheduled">>> {
  const topic = await rig.kafka.createTopic({ partitions: 1 });
  const [ofFirstKey] = await rig.kafka.fill(topic, count, { bytes: 100, keys, seed: 1 });
  return { topic, count, held: { key: "k0", count: ofFirstKey } };
}

/** A new server and worker process for each run. */
export function holding(
  rig: Rig,
  load: HoldingLoad,
  { policy, maxBufferBytes, warmUp }: HoldingOptions = {},
): Contender {
  return async () => {
    const namespace = uniqueName("bench");
    const queueOf = ({ topic }: HoldingLoad) => ({ topics: [topic], ...policy });
    const queues = { ...(warmUp && { warm: queueOf(warmUp) }), [QUEUE]: queueOf(load) };
    const server = await rig.serve({ namespace, maxBufferBytes, queues });
    const worker = startWorker();
    try {
      if (warmUp) {
        await worker.run(taskOf(server, "warm", warmUp));
        if (!(await rig.kafka.call("topics")).includes(`_${namespace}.state`))
          throw new Error("the warm-up did not make the state topic");
        // What it left open would take up some of the budget.
        const { partitions } = await server.admin.seek({ queue: "warm", target: { case: "latest", value: true } });
        for (const { error } of partitions) if (error !== "") throw new Error(`the warm-up was not cleared: ${error}`);
      }
      let [serverCpu, brokerCpu] = [0, 0];
      const result = await worker.run(taskOf(server, QUEUE, load), async () => {
        [serverCpu, brokerCpu] = [cpuSeconds(server.child.pid), rig.brokerCpu()];
      });
      const sample = {
        ...rig.sampleOf(result, result.seen, brokerCpu),
        serverUs: ((cpuSeconds(server.child.pid) - serverCpu) / result.seen) * 1e6,
        serverMiB: peakMiB(server.child.pid),
        clientMiB: peakMiB(worker.child.pid),
      };
      const { bufferBytes, totalBacklog } = await server.lag(QUEUE);
      return totalBacklog > 0 ? { ...sample, bufferMiB: bufferBytes / 2 ** 20 } : sample;
    } finally {
      await worker.stop();
      await server.signal("SIGTERM");
    }
  };
}

/** How late a free worker gets `due` messages that are scattered among `count`, and fall due at random over ten seconds. */
export function lateness(rig: Rig, count: number, due: number): Contender {
  return async () => {
    const topic = await rig.kafka.createTopic({ partitions: 1 });
    const server = await rig.serve({ namespace: uniqueName("bench"), queues: { [QUEUE]: { topics: [topic] } } });
    const worker = startWorker();
    try {
      const dueAtMs = Date.now() + DUE_IN_MS;
      const { latenciesMs = [] } = await worker.run(
        { ...taskOf(server, QUEUE, { topic, count }), timesLateness: true },
        () => rig.kafka.fill(topic, count, { bytes: 100, scheduled: due, dueAtMs, spreadMs: SPREAD_MS }),
      );
      if (latenciesMs.length !== due) throw new Error(`${latenciesMs.length} of ${due} scheduled messages were seen`);
      const sorted = [...latenciesMs].sort((a, b) => a - b);
      const at = (share: number): number => sorted[Math.floor((due - 1) * share)] as number;
      return { p50Ms: at(0.5), p99Ms: at(0.99), mostMs: at(1), serverMiB: peakMiB(server.child.pid) };
    } finally {
      await worker.stop();
      await server.signal("SIGTERM");
    }
  };
}

/** The time from a new owner's being assigned the partition to its first lease, with `delayed` of `count` messages open. */
export function takeover(rig: Rig, count: number, delayed: number): Contender {
  let prepared: ReturnType<typeof prepare> | undefined;

  async function prepare() {
    // Each message has its own key, so those that wait block nothing, but a new owner cannot know that without their keys.
    const topic = await rig.topic(count, { partitions: 1, keys: count });
    const settings = { namespace: uniqueName("bench"), queues: { [QUEUE]: { topics: [topic], ordering: "key" } } };
    const [server, worker] = [await rig.serve(settings), startWorker()];
    try {
      await worker.run(taskOf(server, QUEUE, { topic, count, delayed }));
      await stopCleanly(server);
    } finally {
      await Promise.all([worker.stop(), server.signal("SIGKILL")]);
    }
    return { topic, settings };
  }

  return async () => {
    prepared ??= prepare();
    const { topic, settings } = await prepared;
    const [written] = await rig.kafka.produce(topic, [{ key: uniqueName("new"), value: "new" }]);
    const server = await rig.launch(settings);
    try {
      const { lease, waitingSinceMs, leasedAtMs } = await firstLease(server);
      const assignedAtMs = Date.parse(String((await server.logged(/^partitions assigned$/)).time));
      if (waitingSinceMs > assignedAtMs) throw new Error("the partition was assigned before the stream was waiting");
      if (Number(lease.offset) !== written?.offset)
        throw new Error(`offset ${lease.offset}, which was finished or delayed, went out before the new message`);
      await server.dispatch.ack({ leaseIds: [lease.id], waitForCommit: true });
      const { totalBacklog } = await server.lag(QUEUE);
      if (totalBacklog !== delayed) throw new Error(`the new owner has a backlog of ${totalBacklog}, not ${delayed}`);
      const sample = { takeoverMs: leasedAtMs - assignedAtMs, serverMiB: peakMiB(server.child.pid) };
      await stopCleanly(server);
      return sample;
    } finally {
      await server.signal("SIGKILL");
    }
  };
}

/** Times are by the wall clock, as those of the server's log are. */
async function firstLease({ dispatch }: ServerProcess) {
  let waitingSinceMs: number | undefined;
  let idle = "";
  const request = { queue: QUEUE, limit: 1n, idleTimeout: { seconds: BigInt(MAX_TAKEOVER_MS / 1000) } };
  for await (const { leases, idleDetail } of dispatch.pull(request, { timeoutMs: 2 * MAX_TAKEOVER_MS })) {
    waitingSinceMs ??= Date.now();
    if (leases[0] !== undefined) return { lease: leases[0], waitingSinceMs, leasedAtMs: Date.now() };
    idle = idleDetail;
  }
  throw new Error(`the new owner gave no lease in ${MAX_TAKEOVER_MS / 1000} s: ${idle}`);
}

async function stopCleanly(server: ServerProcess): Promise<void> {
  const code = await server.signal("SIGTERM");
  if (code !== 0) throw new Error(`the server ended with ${code}: ${server.stderr}`);
}
