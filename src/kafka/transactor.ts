import type { Address } from "../core/address.js";
import { asLogError, LogError } from "../queue/log.js";
import type { Cluster } from "./cluster.js";
import { Code, check, hasCode } from "./error-codes.js";
import { addPartitionsToTxn, type Coded, endTxn, initProducerId } from "./kafkajs/calls.js";
import type { Call } from "./kafkajs/internals.js";
import { persist, WRITE_PATIENCE_MS } from "./persist.js";
import { ProducerSession } from "./producer-session.js";

/** If the server dies in a transaction, readers of its partitions wait this long for Kafka to abort it. */
const TRANSACTION_TIMEOUT_MS = 30_000;
const ABORT_PATIENCE_MS = 3000;
/** Kafka forgets a transactional id after a week of quiet by default. */
const MAX_QUIET_MS = 3_600_000;

type TopicPartitions = { topic: string; partitions: number[] }[];

/** One transactional id, which runs one transaction at a time. */
export class Transactor {
  private session: ProducerSession | undefined;
  private usedAtMs = 0;
  private coordinator: Address | undefined;
  private last: Promise<unknown> = Promise.resolve();
  /** Transactions under way or in line. */
  load = 0;

  constructor(
    private readonly cluster: Cluster,
    private readonly transactionalId: string,
  ) {}

  /** Commits what `body` writes to those partitions, or aborts it if `body` throws. */
  run<T>(topics: TopicPartitions, body: (session: ProducerSession, untilMs: number) => Promise<T>): Promise<T> {
    const untilMs = performance.now() + WRITE_PATIENCE_MS;
    this.load++;
    const result = this.last.then(() => this.transact(topics, body, untilMs)).finally(() => this.load--);
    this.last = result.catch(() => undefined);
    return result;
  }

  private async transact<T>(
    topics: TopicPartitions,
    body: (session: ProducerSession, untilMs: number) => Promise<T>,
    untilMs: number,
  ): Promise<T> {
    const { transactionalId } = this;
    const kept = performance.now() - this.usedAtMs < MAX_QUIET_MS ? this.session : undefined;
    // Only a clean commit keeps the session. Starting a new one also aborts whatever the old one left open.
    this.session = undefined;
    const start = initProducerId({ transactionalId, transactionTimeout: TRANSACTION_TIMEOUT_MS });
    const session =
      kept ?? new ProducerSession(this.cluster, await this.ask(start, untilMs, (answer) => answer), transactionalId);
    const identity = {
      producerId: session.producer.producerId,
      producerEpoch: session.producer.producerEpoch,
      transactionalId,
    };
    const end = (commit: boolean, byMs: number): Promise<Coded> =>
      this.ask(endTxn({ ...identity, transactionResult: commit }), byMs, (answer) => answer);
    let result: T;
    try {
      await this.ask(addPartitionsToTxn({ ...identity, topics }), untilMs, ({ errors }) => {
        const codes = errors.flatMap(({ partitionErrors }) => partitionErrors);
        return (
          codes.find(({ errorCode }) => errorCode !== Code.NONE && errorCode !== Code.OPERATION_NOT_ATTEMPTED) ?? {
            errorCode: Code.NONE,
          }
        );
      });
      result = await body(session, untilMs);
    } catch (error) {
      await end(false, performance.now() + ABORT_PATIENCE_MS).catch(asLogError);
      throw error;
    }
    await end(true, Math.max(untilMs, performance.now() + ABORT_PATIENCE_MS)).catch((error: unknown) => {
      const { kind, message } = asLogError(error);
      throw new LogError(kind, `the transaction may or may not have been committed: ${message}`);
    });
    this.session = session;
    this.usedAtMs = performance.now();
    return result;
  }

  private ask<T>(call: Call<T>, untilMs: number, codeOf: (answer: T) => Coded): Promise<T> {
    const { cluster, transactionalId } = this;
    return persist(cluster, untilMs, async () => {
      try {
        this.coordinator ??= await cluster.findCoordinator("transaction", transactionalId);
        const answer = await cluster.channel(this.coordinator, "produce").send(call);
        check(codeOf(answer), `run the transaction "${transactionalId}"`);
        return answer;
      } catch (error) {
        if (!hasCode(error, Code.CONCURRENT_TRANSACTIONS)) this.coordinator = undefined;
        throw error;
      }
    });
  }
}
