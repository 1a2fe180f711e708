import { uniqueName } from "../test/support/java-client.js";
import type { ServerProcess } from "../test/support/server-process.js";
import type { Program } from "../test/support/toolchains.js";
import { ForeignConsumer } from "./foreign-consumer.js";
import { Consumer, cpuSeconds, LATENCY, peakMiB, type Rig, type Sample } from "./rig.js";
import type { Task } from "./task.js";

/** That of the README's worker. */
export const CONCURRENCY = 1000;

/** Those of the manual's bulk insert. */
export const BATCHES = { batchSize: 1000, concurrency: 4 } as const;

export type Contender = () => Promise<Sample>;

export interface Load extends Omit<Task, "kind" | "target" | "sources"> {
  /** Default: a new, empty one that is written to at a steady pace. */
  readonly topic?: string;
}

export interface SubletOptions {
  readonly policy?: object;
  readonly queues?: number;
  /** The worker connects to a replica that owns no partition. */
  readonly forwarded?: boolean;
  /** The server to run. Default: this build's. */
  readonly cli?: string;
  /** The worker, if it is not the TypeScript library. */
  readonly program?: Program;
  /** Runs beside the worker, until the signal. */
  readonly beside?: (server: ServerProcess, queue: string, signal: AbortSignal) => Promise<unknown>;
}

async function prepare(rig: Rig, load: Load): Promise<{ topic: string; during?: () => Promise<unknown> }> {
  if (load.topic !== undefined) return { topic: load.topic };
  const topic = await rig.kafka.createTopic({ partitions: 6 });
  return { topic, during: () => rig.pace(topic, load.count, LATENCY.perSecond, LATENCY.rushed) };
}

/** A new server and worker process for each run, both warmed on another queue first. */
export function sublet(
  rig: Rig,
  load: Load,
  { policy, queues = 1, forwarded, beside, cli, program }: SubletOptions = {},
): Contender {
  return async () => {
    const { topic, during } = await prepare(rig, load);
    const sources = Array.from({ length: queues }, (_, index) => `jobs${index}`);
    const settings = {
      cli,
      namespace: uniqueName("bench"),
      queues: Object.fromEntries([
        ["warm", { topics: [rig.warmUp.topic], ...policy }],
        ...sources.map((name) => [name, { topics: [topic], ...policy }]),
      ]),
    };
    const servers = [await rig.serve({ ...settings, weight: 1000 })];
    if (forwarded) servers.push(await rig.serve(settings));
    const server = servers.at(-1) as ServerProcess;
    const consumer = program === undefined ? new Consumer() : new ForeignConsumer(program);
    const ending = new AbortController();
    try {
      const common = {
        kind: "sublet",
        target: server.url,
        concurrency: load.concurrency ?? CONCURRENCY,
        batchSize: load.batchSize,
      } as const;
      await consumer.run({ ...common, sources: ["warm"], count: rig.warmUp.count });
      const serverCpu = (): number => servers.reduce((sum, { child }) => sum + cpuSeconds(child.pid), 0);
      let [cpuBefore, brokerCpu] = [serverCpu(), rig.brokerCpu()];
      // Many workers join before the first message goes out, as the members of a share group do.
      const queue = { queue: sources[0] };
      if (load.workers) await server.admin.pauseQueue(queue);
      const resume = (): Promise<unknown> => {
        [cpuBefore, brokerCpu] = [serverCpu(), rig.brokerCpu()];
        return server.admin.resumeQueue(queue);
      };
      const watching = beside?.(server, sources[0] as string, ending.signal);
      const result = await consumer.run({ ...common, ...load, sources }, load.workers ? resume : during);
      ending.abort();
      await watching;
      const total = (load.count - (load.delayFirst ?? 0)) * queues;
      const sample = rig.sampleOf(result, total, brokerCpu);
      if (load.latency) return sample;
      const [earlyHeap, lateHeap] = result.heapBytes ?? [];
      return {
        ...sample,
        serverUs: ((serverCpu() - cpuBefore) / (load.count * queues)) * 1e6,
        serverMiB: peakMiB(server.child.pid),
        clientMiB: peakMiB(consumer.child.pid),
        ...(earlyHeap && lateHeap ? { earlyHeapMiB: earlyHeap / 2 ** 20, lateHeapMiB: lateHeap / 2 ** 20 } : {}),
      };
    } finally {
      await consumer.stop();
      await Promise.all(servers.map((each) => each.signal("SIGTERM")));
    }
  };
}

export function kafkajs(rig: Rig, load: Load): Contender {
  return async () => {
    const { topic, during } = await prepare(rig, load);
    const consumer = new Consumer();
    try {
      const common = { kind: "kafkajs", target: rig.brokers } as const;
      await consumer.run({ ...common, sources: [rig.warmUp.topic], count: rig.warmUp.count });
      const brokerCpu = rig.brokerCpu();
      const sample = rig.sampleOf(
        await consumer.run({ ...common, ...load, sources: [topic] }, during),
        load.count,
        brokerCpu,
      );
      return load.latency ? sample : { ...sample, clientMiB: peakMiB(consumer.child.pid) };
    } finally {
      await consumer.stop();
    }
  };
}

/** What the jobs' own timers allow, which is less than their stated length does. */
export function noQueue(rig: Rig, load: Load): Contender {
  return async () => {
    const consumer = new Consumer();
    const result = await consumer
      .run({ ...load, kind: "no queue", target: "", sources: [""] })
      .finally(() => consumer.stop());
    return { rate: rig.sampleOf(result, load.count, 0).rate as number };
  };
}

/** Its first call, which is the warm-up, tries each [consumers, batch size] and keeps the best for the rest. */
export function shareGroups(rig: Rig, load: Load, choices: readonly (readonly [number, number])[]): Contender {
  const run = async ([consumers, batch]: readonly [number, number]): Promise<Sample> => {
    const { topic, during } = await prepare(rig, load);
    const brokerCpu = rig.brokerCpu();
    const sample = rig.sampleOf(
      await rig.shareGroup({ ...load, topic, consumers, batch }, during),
      load.count,
      brokerCpu,
    );
    return { ...sample, consumers, batch, ...(load.latency ? {} : { clientMiB: rig.sharePeakMiB() }) };
  };
  let best: readonly [number, number] | undefined;
  return async () => {
    if (best !== undefined) return run(best);
    // The first choice is run twice, so that it is not judged on a cold Java machine.
    const samples: Sample[] = [await run(choices[0] as [number, number])];
    for (const choice of choices) samples.push(await run(choice));
    const score = ({ rate, p50Ms = 0 }: Sample): number => rate ?? -p50Ms;
    const top = samples.reduce((a, b) => (score(b) > score(a) ? b : a));
    best = [top.consumers as number, top.batch as number];
    return top;
  };
}
