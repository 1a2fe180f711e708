import type { Address } from "../core/address.js";
import type { WriteLine } from "../log/log.js";
import { type Acl, asLogError, inDoubt, LogError, topicAcl } from "../log/log-error.js";
import { describeQuota } from "../log/throttles.js";
import type { Cluster } from "./cluster.js";
import { Code, check, hasCode, transactionAcl } from "./error-codes.js";
import { addPartitionsToTxn, type Coded, endTxn, initProducerId } from "./kafkajs/calls.js";
import type { Call } from "./kafkajs/internals.js";
import { backOff, Patience, persist } from "./persist.js";
import { FORGOTTEN, mayHaveLanded, ProducerSession } from "./producer-session.js";

/** If the server dies in a transaction, readers of its partitions wait this long for Kafka to abort it. */
const TRANSACTION_TIMEOUT_MS = 30_000;
const ABORT_PATIENCE_MS = 3000;

type TopicPartitions = { topic: string; partitions: number[] }[];
/** Gives undefined to be run again in a new transaction. Only a retry may lead to that, so that `patience` ends it. */
type Body<T> = (session: ProducerSession, patience: Patience) => Promise<T | undefined>;

/**
 * One transactional id, which runs one transaction at a time.
 *
 * A session is kept only after a commit with no request in doubt. Kafka cannot tell which of a session's
 * transactions a request belongs to, so one that arrives late would end the next transaction half-way. Starting a
 * new session fences such requests, and aborts whatever the old one left open.
 */
export class Transactor {
  private session: ProducerSession | undefined;
  private coordinator: Address | undefined;
  /** Requests to the coordinator that may have landed unanswered, or may yet. */
  private doubts = 0;
  private last: Promise<unknown> = Promise.resolve();
  /** Transactions under way or in line. */
  load = 0;

  constructor(
    private readonly cluster: Cluster,
    private readonly transactionalId: string,
    private readonly line: WriteLine,
  ) {}

  /** Commits what `body` writes to those partitions, or aborts it if `body` throws. Only a commit can end `inDoubt`. */
  run<T>(topics: TopicPartitions, body: Body<T>): Promise<T> {
    const patience = new Patience(this.cluster);
    this.load++;
    const attempt = async (number: number): Promise<T> =>
      (await this.transact(topics, body, patience)) ?? backOff(number).then(() => attempt(number + 1));
    const result = this.last.then(() => attempt(1)).finally(() => this.load--);
    this.last = result.catch(() => undefined);
    return result;
  }

  private async transact<T>(topics: TopicPartitions, body: Body<T>, patience: Patience): Promise<T | undefined> {
    const startedAtMs = performance.now();
    const doubtsAtStart = this.doubts;
    let session = this.session;
    let doubtsAtCommit: number | undefined;
    this.session = undefined;
    try {
      // Kafka forgets a transactional id that has been quiet for transactional.id.expiration.ms.
      const failure = session && (await this.addPartitions(session, topics, patience).catch(asLogError));
      if (failure !== undefined && !hasCode(failure, ...FORGOTTEN)) throw failure;
      if (session === undefined || failure !== undefined) {
        session = await this.startSession(patience);
        await this.addPartitions(session, topics, patience);
      }
      const result = await body(session, patience.endingBy(performance.now() + TRANSACTION_TIMEOUT_MS));
      if (result === undefined) return await this.abort(session);
      doubtsAtCommit = this.doubts;
      await this.end(session, true, patience.isOver ? new Patience(this.cluster, ABORT_PATIENCE_MS) : patience);
      if (this.doubts === doubtsAtStart) this.session = session;
      return result;
    } catch (thrown) {
      const error = asLogError(thrown);
      if (this.doubts > (doubtsAtCommit ?? Infinity)) throw inDoubt("the transaction", "committed", error);
      if (session !== undefined) await this.abort(session);
      const isLate = performance.now() - startedAtMs > TRANSACTION_TIMEOUT_MS;
      const cause =
        isLate && this.cluster.throttles.binds("produce")
          ? `; ${describeQuota("produce")} made the transaction outlast its ${TRANSACTION_TIMEOUT_MS / 1000} s`
          : "";
      throw new LogError(error.kind, error.message + cause, { acl: error.acl });
    }
  }

  private async startSession(patience: Patience): Promise<ProducerSession> {
    const { transactionalId } = this;
    const start = initProducerId({ transactionalId, transactionTimeout: TRANSACTION_TIMEOUT_MS });
    return new ProducerSession(
      this.cluster,
      await this.ask(start, patience, (answer) => answer),
      transactionalId,
      this.line,
    );
  }

  private async addPartitions(
    { producer }: ProducerSession,
    topics: TopicPartitions,
    patience: Patience,
  ): Promise<undefined> {
    const call = addPartitionsToTxn({ ...producer, transactionalId: this.transactionalId, topics });
    await this.ask(call, patience, ({ errors }) => {
      const failed = errors
        .flatMap(({ topic, partitionErrors }) =>
          partitionErrors.map(({ errorCode }) => ({ errorCode, acl: topicAcl(topic, "Write") })),
        )
        .filter(({ errorCode }) => errorCode !== Code.NONE);
      const cause = failed.find(({ errorCode }) => errorCode !== Code.OPERATION_NOT_ATTEMPTED);
      return cause ?? failed[0] ?? { errorCode: Code.NONE };
    });
  }

  /** If this fails, the next session or Kafka's timeout aborts it. */
  private async abort(session: ProducerSession): Promise<undefined> {
    await this.end(session, false, new Patience(this.cluster, ABORT_PATIENCE_MS)).catch(asLogError);
  }

  private end({ producer }: ProducerSession, commit: boolean, patience: Patience): Promise<Coded> {
    const call = endTxn({ ...producer, transactionalId: this.transactionalId, transactionResult: commit });
    return this.ask(call, patience, (answer) => answer);
  }

  private ask<T>(call: Call<T>, patience: Patience, outcomeOf: (answer: T) => Coded & { acl?: Acl }): Promise<T> {
    const { cluster, transactionalId } = this;
    // Every start of a server has new ids, so the ACL has to be on their prefix.
    const needed = transactionAcl(`${cluster.settings.transactionPrefix}*`);
    return persist(patience, async () => {
      this.coordinator ??= await cluster.findCoordinator("transaction", transactionalId, needed);
      try {
        const answer = await cluster.channel(this.coordinator, "transaction").send(call);
        const outcome = outcomeOf(answer);
        check(outcome, "run a transaction", needed, outcome.acl ?? needed);
        return answer;
      } catch (error) {
        if (mayHaveLanded(asLogError(error))) this.doubts++;
        if (hasCode(error, Code.NOT_COORDINATOR)) cluster.askAnotherBroker();
        if (!hasCode(error, Code.CONCURRENT_TRANSACTIONS)) this.coordinator = undefined;
        throw error;
      }
    });
  }
}
