import { type PartitionId, partitionName } from "../core/partition-id.js";
import { asLogError, type Compression, type Draft, type LogError } from "../queue/log.js";
import type { Cluster } from "./cluster.js";
import { Code, check, hasCode } from "./error-codes.js";
import { initProducerId } from "./kafkajs/calls.js";
import { persist, WRITE_PATIENCE_MS } from "./persist.js";
import { ProducerSession } from "./producer-session.js";

type Results = (number | LogError)[];

interface Job {
  readonly drafts: readonly Draft[];
  readonly compression: Compression;
  readonly untilMs: number;
  resolve(results: Results): void;
}

/** Kafka has forgotten the producer, as it does after a long quiet or when a topic is made again. */
const FORGOTTEN = [Code.OUT_OF_ORDER_SEQUENCE_NUMBER, Code.UNKNOWN_PRODUCER_ID, Code.INVALID_PRODUCER_EPOCH];

/** Writes outside transactions. Calls that arrive while a partition is busy share its next batch. */
export class IdempotentWriter {
  private readonly waiting = new Map<string, Job[]>();
  private current: ProducerSession | undefined;
  private starting: Promise<ProducerSession> | undefined;

  constructor(private readonly cluster: Cluster) {}

  write(id: PartitionId, drafts: readonly Draft[], compression: Compression): Promise<Results> {
    return new Promise((resolve) => {
      const job = { drafts, compression, untilMs: performance.now() + WRITE_PATIENCE_MS, resolve };
      if (this.waiting.get(partitionName(id))?.push(job) === undefined) void this.serve(id, [job]);
    });
  }

  private async serve(id: PartitionId, jobs: Job[]): Promise<void> {
    this.waiting.set(partitionName(id), jobs);
    for (let first = jobs[0]; first !== undefined; first = jobs[0]) {
      const { compression, untilMs } = first;
      const other = jobs.findIndex((job) => job.compression !== compression);
      const taken = jobs.splice(0, other < 0 ? jobs.length : other);
      const drafts = taken.flatMap((job) => job.drafts);
      const send = (some: readonly Draft[]): Promise<Results> =>
        this.session(untilMs).then(
          (session) => session.write(id, some, compression, untilMs),
          (error: unknown) => some.map(() => asLogError(error)),
        );
      let results = await send(drafts);
      const forgotten = results.findIndex((result) => hasCode(result, ...FORGOTTEN));
      if (forgotten >= 0) results = results.slice(0, forgotten).concat(await send(drafts.slice(forgotten)));
      let at = 0;
      for (const job of taken) {
        job.resolve(results.slice(at, at + job.drafts.length));
        at += job.drafts.length;
      }
    }
    this.waiting.delete(partitionName(id));
  }

  private async session(untilMs: number): Promise<ProducerSession> {
    if (this.current !== undefined && !this.current.spoiled) return this.current;
    this.starting ??= persist(this.cluster, untilMs, async () => {
      const answer = await this.cluster.askAny(initProducerId({ transactionalId: null, transactionTimeout: 0 }));
      check(answer, "start a producer");
      return new ProducerSession(this.cluster, answer, null);
    }).finally(() => {
      this.starting = undefined;
    });
    this.current = await this.starting;
    return this.current;
  }
}
