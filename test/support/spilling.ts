import { expect } from "vitest";
import type { Lease } from "../../gen/sublet/v1/dispatch_pb.js";
import type { JavaClient } from "./java-client.js";
import { acker, ids, offsets, text } from "./puller.js";
import type { ServerProcess } from "./server-process.js";
import { eventually, range, seeded, sorted, until } from "./until.js";

/** With a tenth of these open, neither runs nor a bitmap of the finishes fit in a checkpoint. */
export const TOTAL = 40_000;
/** That tenth, picked at random. It includes offset 0. */
export const OPEN = pickOffsets(TOTAL, 0.1);

export function pickOffsets(total: number, share: number): ReadonlySet<number> {
  const random = seeded(1);
  return new Set(range(total).filter((offset) => offset === 0 || random() < share));
}

export const isOpen = ({ offset }: Lease) => OPEN.has(Number(offset));

/** A worker that holds the leases of `OPEN` and acks the rest. */
export const scatter = (server: ServerProcess, queue: string) => acker(server, { queue, maxMessages: TOTAL }, isOpen);

/** Acks, and waits until Kafka has stored that. The leases may have been acked before. */
export async function ackDurably({ dispatch }: ServerProcess, leases: Lease[]) {
  expect((await dispatch.ack({ leaseIds: ids(leases), waitForCommit: true })).failures).toEqual([]);
}

/** Waits until a worker from `scatter` has had every message and its acks are stored. Gives the leases that it holds. */
export async function scattered(server: ServerProcess, worker: ReturnType<typeof scatter>) {
  const leases = await worker.got(TOTAL);
  await ackDurably(
    server,
    leases.filter((lease) => !isOpen(lease)),
  );
  worker.close();
  return leases.filter(isOpen);
}

/** Acks all that is left of a queue. Gives the offsets that this took, in order. */
export async function drain(server: ServerProcess, queue: string) {
  const worker = acker(server, { queue });
  await eventually(async () => expect(await server.lag(queue)).toMatchObject({ totalLag: 0 }));
  worker.close();
  return sorted(offsets(worker.leases));
}

export async function metricOf({ url }: ServerProcess, name: string) {
  const lines = (await (await fetch(`${url}/metrics`)).text()).split("\n");
  return Number(lines.find((line) => line.startsWith(`${name}{`))?.replace(/.* /, ""));
}

/** What Kafka holds of one partition of a queue that is named after its topic, and has a namespace to itself. */
export class StoredState {
  readonly topic: string;

  constructor(
    private readonly kafka: JavaClient,
    readonly namespace: string,
    private readonly queue: string,
    private readonly partition = 0,
  ) {
    this.topic = `_${namespace}.state`;
  }

  async commit() {
    return (await this.kafka.commits(`${this.namespace}.${this.queue}`))[`${this.queue}-${this.partition}`];
  }

  /** "sublet2" while the partition is spilled, and otherwise "sublet1". */
  async format() {
    return (await this.commit()).metadata.split(":")[0];
  }

  async hasTopic() {
    return (await this.kafka.call("topics")).includes(this.topic);
  }

  /** The records that compaction would keep. */
  async liveRecords() {
    // Reading a topic that is not there could make it.
    await until(() => this.hasTopic());
    const last = new Map((await this.kafka.consume(this.topic)).map(({ key, value }) => [text(key), value]));
    return [...last].flatMap(([key, value]) => (value === null ? [] : [{ key, value }]));
  }

  async liveKeys() {
    return (await this.liveRecords()).map(({ key }) => key);
  }
}
