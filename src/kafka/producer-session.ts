import { contentBytes } from "../core/message.js";
import { type PartitionId, partitionName } from "../core/partition-id.js";
import { asLogError, type Compression, type Draft, LogError, oversizedMessage } from "../queue/log.js";
import type { Cluster } from "./cluster.js";
import { Code, check, hasCode } from "./error-codes.js";
import { decodeProduce, type Producer } from "./kafkajs/calls.js";
import { Encoder } from "./kafkajs/internals.js";
import { persist } from "./persist.js";
import { encodeBatch } from "./records/encode-batch.js";

const MAX_BATCH_BYTES = 512 * 1024;
const RECORD_BYTES = 16;
const ALL_IN_SYNC_REPLICAS = -1;
/** Kafka refuses the batch for one message's sake, and stores none of it. */
const MESSAGE_FAULTS = [
  Code.MESSAGE_TOO_LARGE,
  Code.RECORD_LIST_TOO_LARGE,
  Code.INVALID_RECORD,
  Code.INVALID_TIMESTAMP,
  Code.CORRUPT_MESSAGE,
];

/**
 * One producer id and its sequence numbers, by which Kafka drops a batch that a retry repeats.
 * Each partition takes one `write` at a time.
 */
export class ProducerSession {
  /** A batch ended in doubt, so its sequence numbers may or may not be used up. A new id is needed. */
  spoiled = false;
  private readonly sequences = new Map<string, number>();

  constructor(
    private readonly cluster: Cluster,
    readonly producer: Producer,
    private readonly transactionalId: string | null,
  ) {}

  /** Writes drafts in order. A message that Kafka refuses fails alone; any other fault fails all that are left. */
  async write(
    id: PartitionId,
    drafts: readonly Draft[],
    compression: Compression,
    untilMs: number,
  ): Promise<(number | LogError)[]> {
    const results: (number | LogError)[] = [];
    let mostDrafts = Infinity;
    while (results.length < drafts.length) {
      const batch = nextBatch(drafts, results.length, mostDrafts);
      const outcome = await this.send(id, batch, compression, untilMs).catch(asLogError);
      if (typeof outcome === "number") {
        for (let index = 0; index < batch.length; index++) results.push(outcome + index);
        mostDrafts *= 2;
      } else if (!hasCode(outcome, ...MESSAGE_FAULTS)) {
        this.spoiled ||= outcome.kind !== "denied";
        while (results.length < drafts.length) results.push(outcome);
      } else if (batch.length > 1) mostDrafts = batch.length >> 1;
      else
        results.push(
          outcome.kind === "too-large" ? oversizedMessage(id.topic, contentBytes(batch[0] as Draft)) : outcome,
        );
    }
    return results;
  }

  private async send(
    id: PartitionId,
    drafts: readonly Draft[],
    compression: Compression,
    untilMs: number,
  ): Promise<number> {
    const { cluster, transactionalId } = this;
    const name = partitionName(id);
    const baseSequence = this.sequences.get(name) ?? 0;
    const batch = encodeBatch(drafts, {
      ...this.producer,
      baseSequence,
      transactional: transactionalId !== null,
      compression,
    });
    const encode = async (): Promise<Encoder> =>
      new Encoder(batch.length + 512)
        .writeString(transactionalId)
        .writeInt16(ALL_IN_SYNC_REPLICAS)
        .writeInt32(Math.floor(cluster.settings.requestTimeoutMs * 0.8))
        .writeInt32(1)
        .writeString(id.topic)
        .writeInt32(1)
        .writeInt32(id.partition)
        .writeBytes(batch);
    const call = { request: { apiKey: 0, apiVersion: 7, apiName: "Produce", encode }, decode: decodeProduce };
    const baseOffset = await persist(cluster, untilMs, async (again) => {
      const { address } = await cluster.leader(id, again);
      const answer = (await cluster.channel(address, "produce").send(call)).topics[0]?.partitions[0];
      if (answer === undefined) throw new LogError("unreachable", `Kafka's answer to a write leaves out ${name}`);
      check(answer, `write to topic "${id.topic}"`);
      return Number(answer.baseOffset);
    });
    this.sequences.set(name, (baseSequence + drafts.length) % 2 ** 31);
    return baseOffset;
  }
}

function nextBatch(drafts: readonly Draft[], from: number, mostDrafts: number): Draft[] {
  let end = from;
  for (let bytes = 0; end < drafts.length && end - from < mostDrafts; end++) {
    bytes += contentBytes(drafts[end] as Draft) + RECORD_BYTES;
    if (bytes > MAX_BATCH_BYTES && end > from) break;
  }
  return drafts.slice(from, end);
}
