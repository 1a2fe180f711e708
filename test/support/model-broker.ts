import { ByteReader } from "../../src/core/records/byte-reader.js";
import { ConnectionError } from "../../src/kafka/kafkajs/connection.js";
import type { Call } from "../../src/kafka/kafkajs/internals.js";
import { AT } from "../../src/kafka/records/batch-layout.js";
import { decodeBatches } from "../../src/kafka/records/decode-batches.js";

/** What becomes of one request. */
export type Fate =
  | { kind: "answered" }
  /** The connection breaks: before the request is sent, before it arrives, or after it has been carried out. */
  | { kind: "not signed in" | "request lost" | "answer lost" }
  /** The connection breaks, and the request arrives after this many later ones. */
  | { kind: "late"; after: number }
  /** Kafka answers with the code, before or after it has carried the request out. */
  | { kind: "refused" | "failed after"; code: number };

export interface Quirks {
  /** A batch with more bytes of values than this is refused as too large. */
  maxBatchBytes?: number;
  /** Unlike Kafka, it gives no offset with an error that comes after the batch is stored. */
  hidesOffsets?: boolean;
}

interface Stored {
  value: string;
  /** Of a transaction. */
  outcome?: { committed?: boolean };
}

interface Transaction {
  producerId: number;
  epoch: number;
  open: { partitions: Set<string>; outcome: { committed?: boolean } } | undefined;
  lastResult: boolean | undefined;
}

const [TOO_LARGE, OUT_OF_ORDER, OLD_EPOCH, INVALID_STATE, UNKNOWN_MAPPING] = [10, 45, 47, 48, 49];
const REMEMBERED_BATCHES = 5;

/**
 * Kafka's rules for idempotent and transactional producers, as its documentation and KIP-98 give them. Like Kafka, it
 * takes a batch for a repeat by its producer, epoch and sequence numbers alone.
 */
export class ModelBroker {
  private readonly logs = new Map<string, Stored[]>();
  private readonly producers = new Map<
    string,
    { epoch: number; batches: { first: number; count: number; offset: number }[] }
  >();
  private readonly transactions = new Map<string, Transaction>();
  private late: { after: number; apply(): void }[] = [];
  private lastProducerId = 0;

  constructor(
    private readonly partitionCount: number,
    private readonly fates: Fate[],
    private readonly quirks: Quirks = {},
  ) {}

  /** What a `read_committed` consumer would get at each offset. */
  committed(topic: string, partition: number) {
    return this.logOf(`${topic}-${partition}`).map(({ value, outcome }) =>
      outcome === undefined || outcome.committed ? value : undefined,
    );
  }

  /** Lets every late request arrive. */
  settle() {
    for (const { apply } of this.late.splice(0)) apply();
  }

  async send(call: Call<unknown>): Promise<unknown> {
    const { buffer } = await call.encode(call.maxVersion);
    if (call.apiName !== "Produce")
      return this.serve(call.apiName, () => this.act(call.apiName, new ByteReader(buffer)));
    const request = new ByteReader(buffer);
    const transactionalId = request.string();
    request.skip(10); // acks, timeout, one topic
    const topic = request.string();
    const batches = request.array(() => [`${topic}-${request.int32()}`, request.slice(request.int32())] as const);
    // Each batch has a fate of its own, but an answer that is lost is lost for all.
    const answers = await Promise.allSettled(
      batches.map(([name, batch]) =>
        this.serve("Produce", () => this.produce(this.transactions.get(transactionalId), name, batch)),
      ),
    );
    const failure = answers.find((answer) => answer.status === "rejected");
    if (failure !== undefined)
      throw batches.length === 1 ? failure.reason : new ConnectionError("no answer", "unreachable", { inDoubt: true });
    return { partitions: new Map(answers.map((answer, index) => [batches[index][0], answer.value])) };
  }

  private async serve(apiName: string, act: () => unknown) {
    const isLookup = apiName === "Metadata" || apiName === "FindCoordinator";
    const fate = this.fates.shift() ?? { kind: "answered" };
    for (const request of this.late) if (request.after-- === 0) request.apply();
    this.late = this.late.filter(({ after }) => after >= 0);
    if (fate.kind === "not signed in") throw new ConnectionError("no token", "denied");
    if (fate.kind === "answered" || (isLookup && "code" in fate)) return act();
    if (fate.kind === "failed after") {
      const { baseOffset = -1 } = act() as { baseOffset?: number };
      return { ...answerWith(fate.code), baseOffset: this.quirks.hidesOffsets ? -1 : baseOffset };
    }
    if (fate.kind === "answer lost") act();
    if (fate.kind === "late") this.late.push({ after: fate.after, apply: act });
    if ("code" in fate) return answerWith(fate.code);
    throw new ConnectionError("no answer", "unreachable", { inDoubt: true });
  }

  private act(apiName: string, request: ByteReader): unknown {
    const address = { host: "model", port: 1 };
    if (apiName === "FindCoordinator") return { errorCode: 0, coordinator: address };
    if (apiName === "Metadata") {
      const leaders = Array.from({ length: this.partitionCount }, () => ({ brokerId: 1, epoch: 0, replicaCount: 1 }));
      const topics = ["a", "b"].map((name) => ({
        errorCode: 0,
        name,
        id: name,
        clusterId: "",
        internal: false,
        leaders,
      }));
      return { brokers: new Map([[1, address]]), controllerId: 1, topics };
    }
    const transactionalId = request.string();
    if (apiName === "InitProducerId") return this.init(transactionalId);
    const transaction = this.transactions.get(transactionalId);
    const [producerId, epoch] = [request.int64(), request.int16()];
    if (transaction?.producerId !== producerId) return answerWith(UNKNOWN_MAPPING);
    if (transaction.epoch !== epoch) return answerWith(OLD_EPOCH);
    if (apiName === "EndTxn") return answerWith(this.end(transaction, request.int8() === 1));
    transaction.open ??= { partitions: new Set(), outcome: {} };
    const { partitions } = transaction.open;
    request.array(() => {
      const topic = request.string();
      request.array(() => partitions.add(`${topic}-${request.int32()}`));
    });
    return answerWith(0);
  }

  private init(transactionalId: string) {
    const transaction = this.transactions.get(transactionalId) ?? {
      producerId: ++this.lastProducerId,
      epoch: -1,
      open: undefined,
      lastResult: undefined,
    };
    if (transactionalId !== "") this.transactions.set(transactionalId, transaction);
    if (transaction.open !== undefined) this.end(transaction, false);
    transaction.lastResult = undefined;
    return { errorCode: 0, producerId: String(transaction.producerId), producerEpoch: ++transaction.epoch };
  }

  private end(transaction: Transaction, commit: boolean) {
    if (transaction.open === undefined) return transaction.lastResult === commit ? 0 : INVALID_STATE;
    transaction.open.outcome.committed = commit;
    for (const name of transaction.open.partitions) this.logOf(name).push({ value: "marker", outcome: {} });
    transaction.open = undefined;
    transaction.lastResult = commit;
    return 0;
  }

  private produce(transaction: Transaction | undefined, name: string, batch: Buffer) {
    const values = [...decodeBatches(batch, [], name, 0)].flatMap(({ messages }) =>
      messages.map(({ value }) => Buffer.from(value ?? []).toString()),
    );
    if (values.join("").length > (this.quirks.maxBatchBytes ?? Infinity)) return answerWith(TOO_LARGE);
    const [epoch, first] = [batch.readInt16BE(AT.producerEpoch), batch.readInt32BE(AT.baseSequence)];
    if (transaction !== undefined && epoch !== transaction.epoch) return answerWith(OLD_EPOCH);
    if (transaction !== undefined && !transaction.open?.partitions.has(name)) return answerWith(INVALID_STATE);
    const key = `${name} ${batch.readBigInt64BE(AT.producerId)}`;
    const known = this.producers.get(key);
    const state = known?.epoch === epoch ? known : { epoch, batches: [] };
    const repeat = state.batches.find((each) => each.first === first && each.count === values.length);
    if (repeat !== undefined) return { errorCode: 0, baseOffset: repeat.offset };
    const last = state.batches.at(-1);
    if (first !== (last === undefined ? 0 : last.first + last.count)) return answerWith(OUT_OF_ORDER);
    const log = this.logOf(name);
    const offset = log.length;
    log.push(...values.map((value) => ({ value, outcome: transaction?.open?.outcome })));
    this.producers.set(key, {
      epoch,
      batches: [...state.batches, { first, count: values.length, offset }].slice(-REMEMBERED_BATCHES),
    });
    return { errorCode: 0, baseOffset: offset };
  }

  private logOf(name: string) {
    const log = this.logs.get(name) ?? [];
    this.logs.set(name, log);
    return log;
  }
}

/** In the shape of every answer that the producer reads. */
function answerWith(errorCode: number) {
  return { errorCode, baseOffset: -1, errors: [{ topic: "a", partitionErrors: [{ errorCode }] }] };
}
