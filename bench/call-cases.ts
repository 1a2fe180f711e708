import { once } from "node:events";
import { uniqueName } from "../test/support/java-client.js";
import { freePort } from "../test/support/ports.js";
import type { Case } from "./case.js";
import type { Contender } from "./contenders.js";
import { Consumer, cpuSeconds, type Rig, type Sample } from "./rig.js";
import type { CallerTask } from "./task.js";

// Cases that time single calls, and a start.

const ACKS = { count: 100_000, warmUp: 30_000, atOnce: 32 };

/** Runs a warm-up and then the task in a new process, and weighs the server's part. */
async function measure(rig: Rig, warmUp: CallerTask, task: CallerTask, serverPid?: number): Promise<Sample> {
  const caller = new Consumer<CallerTask>("caller.ts");
  try {
    await caller.run(warmUp);
    const [brokerCpu, serverCpu] = [rig.brokerCpu(), serverPid && cpuSeconds(serverPid)];
    const sample = rig.sampleOf(await caller.run(task), task.count, brokerCpu);
    if (serverCpu === undefined) return sample;
    return { ...sample, serverUs: ((cpuSeconds(serverPid) - serverCpu) / task.count) * 1e6 };
  } finally {
    await caller.stop();
  }
}

function ackEach(rig: Rig, target: string, pid: number | undefined): Promise<Sample> {
  const task = { kind: "ack", target, name: "jobs", count: ACKS.count, atOnce: ACKS.atOnce } as const;
  return measure(rig, { ...task, name: "warm", count: ACKS.warmUp }, task, pid);
}

function publishing(title: string, count: number, atOnce: number): Case {
  const run = async (rig: Rig, kind: "publish" | "produce", target: string, pid?: number): Promise<Sample> => {
    const name = await rig.kafka.createTopic({ partitions: 6 });
    const task = { kind, target, name, count, atOnce };
    return measure(rig, { ...task, count: count / 2 }, task, pid);
  };
  return {
    title,
    contenders: async (rig) => ({
      kafkajs: () => run(rig, "produce", rig.brokers),
      async Sublet() {
        const server = await rig.serve({ namespace: uniqueName("bench") });
        return run(rig, "publish", server.url, server.child.pid).finally(() => server.signal("SIGTERM"));
      },
    }),
  };
}

/** From the start of a server's process to its first lease, after the last one at that address has had this signal. */
function startAfter(rig: Rig, signal: "SIGTERM" | "SIGKILL"): Contender {
  return async () => {
    const queues = { jobs: { topics: [rig.warmUp.topic] } };
    const settings = { namespace: uniqueName("bench"), listen: `127.0.0.1:${await freePort()}`, queues };
    await (await rig.serve(settings)).signal(signal);
    const startedAtMs = performance.now();
    const server = await rig.launch(settings);
    try {
      const { leases } = await server.dispatch.receive({ queue: "jobs", maxMessages: 1 });
      if (leases.length === 0) throw new Error("no lease came");
      return { takeoverMs: performance.now() - startedAtMs };
    } finally {
      await server.signal("SIGKILL");
    }
  };
}

export const CALL_CASES: Readonly<Record<string, Case>> = {
  unary: {
    title: "One Ack for each message",
    compared: ["serverUs"],
    contenders: async (rig) => ({
      async "bare node:http2"() {
        const server = new Consumer("bare-server.ts");
        const [port] = await once(server.child, "message");
        return ackEach(rig, `http://127.0.0.1:${port}`, server.child.pid).finally(() => server.stop());
      },
      async Sublet() {
        const topics = [rig.warmUp.topic];
        const server = await rig.serve({
          namespace: uniqueName("bench"),
          queues: { warm: { topics }, jobs: { topics } },
        });
        return ackEach(rig, server.url, server.child.pid).finally(() => server.signal("SIGKILL"));
      },
    }),
  },
  publish: publishing("Publish, 500 in a call", 1_000_000, 500),
  "publish-one": publishing("Publish, one in a call", 10_000, 1),
  start: {
    title: "Start again",
    contenders: async (rig) => ({
      "after a clean stop": startAfter(rig, "SIGTERM"),
      "after kill -9": startAfter(rig, "SIGKILL"),
    }),
  },
};
