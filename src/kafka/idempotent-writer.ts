import { type PartitionId, partitionName } from "../core/partition-id.js";
import type { Compression, Draft, WriteLine } from "../log/log.js";
import { type Acl, asLogError, LogError } from "../log/log-error.js";
import type { Cluster } from "./cluster.js";
import { check, hasCode } from "./error-codes.js";
import { initProducerId } from "./kafkajs/calls.js";
import { Patience, persist } from "./persist.js";
import { FORGOTTEN, ProducerSession } from "./producer-session.js";

type Results = (number | LogError)[];

interface Job {
  readonly drafts: readonly Draft[];
  readonly compression: Compression;
  readonly patience: Patience;
  resolve(results: Results): void;
}

/** From Kafka 2.8 on, Write on any one topic does as well. */
const IDEMPOTENT_WRITE: Acl = { resource: "Cluster", name: "kafka-cluster", operations: "IdempotentWrite" };

/** While Kafka cannot give a producer id, it is asked at most this often, however many partitions wait. */
const START_PAUSE_MS = 100;

/** Writes outside transactions. Calls that arrive while a partition is busy share its next batch. */
export class IdempotentWriter {
  private readonly waiting = new Map<string, Job[]>();
  private current: ProducerSession | undefined;
  private starting: Promise<ProducerSession> | undefined;
  private startedAtMs = -Infinity;

  constructor(
    private readonly cluster: Cluster,
    private readonly line: WriteLine,
  ) {}

  write(id: PartitionId, drafts: readonly Draft[], compression: Compression): Promise<Results> {
    return new Promise((resolve) => {
      const job = { drafts, compression, patience: new Patience(this.cluster), resolve };
      if (this.waiting.get(partitionName(id))?.push(job) === undefined) void this.serve(id, [job]);
    });
  }

  private async serve(id: PartitionId, jobs: Job[]): Promise<void> {
    this.waiting.set(partitionName(id), jobs);
    for (let first = jobs[0]; first !== undefined; first = jobs[0]) {
      const { compression } = first;
      const other = jobs.findIndex((job) => job.compression !== compression);
      const taken = jobs.splice(0, other < 0 ? jobs.length : other);
      const patience = (taken.at(-1) as Job).patience.endingBy(first.patience.giveUpAtMs);
      const drafts = taken.flatMap((job) => job.drafts);
      const send = (some: readonly Draft[]): Promise<Results> => this.send(id, some, compression, patience);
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

  /** A session leaves drafts to the next only after a retry, so `patience` ends this too. */
  private async send(
    id: PartitionId,
    drafts: readonly Draft[],
    compression: Compression,
    patience: Patience,
  ): Promise<Results> {
    let results: Results = [];
    while (results.length < drafts.length) {
      const rest = drafts.slice(results.length);
      results = results.concat(
        await persist(patience, () => this.session()).then(
          (session) => session.write(id, rest, compression, patience),
          (error: unknown) => new Array<LogError>(rest.length).fill(notStarted(id, asLogError(error))),
        ),
      );
    }
    return results;
  }

  /** Writes share one try for a new session, and each repeats that for as long as its own patience lasts. */
  private async session(): Promise<ProducerSession> {
    if (this.current !== undefined && !this.current.spoiled) return this.current;
    this.starting ??= this.startSession().finally(() => {
      this.starting = undefined;
    });
    this.current = await this.starting;
    return this.current;
  }

  private async startSession(): Promise<ProducerSession> {
    const pauseMs = this.startedAtMs + START_PAUSE_MS - performance.now();
    if (pauseMs > 0) await new Promise((resolve) => setTimeout(resolve, pauseMs));
    this.startedAtMs = performance.now();
    const answer = await this.cluster.askAny(initProducerId({ transactionalId: null, transactionTimeout: 0 }));
    check(answer, "start a producer", IDEMPOTENT_WRITE);
    return new ProducerSession(this.cluster, answer, null, this.line);
  }
}

/** Nothing has been written, whatever became of the request for a producer id. */
function notStarted({ topic }: PartitionId, { kind, message, acl }: LogError): LogError {
  return new LogError(kind, acl === IDEMPOTENT_WRITE ? `${message}, or Write on Topic "${topic}"` : message);
}
