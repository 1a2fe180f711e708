import { type PartitionId, partitionName } from "../core/partition-id.js";
import type { Channel } from "./channel.js";
import { LEFT_OUT } from "./error-codes.js";
import { type PartitionBatch, type Produced, type ProducedAll, produceCall } from "./produce-call.js";

const MAX_REQUEST_BYTES = 1024 * 1024;
/** A request is given up when the first of its batches is, so those must have about the same time left. */
const MAX_GIVE_UP_SPREAD_MS = 100;

interface Request {
  readonly channel: Channel;
  readonly topic: string;
  readonly giveUpAtMs: number;
  readonly batches: PartitionBatch[];
  bytes: number;
  readonly answer: Promise<ProducedAll>;
}

/**
 * Sends one producer's batches. Those for one topic and broker that are ready together share a request, because
 * Kafka takes a connection's requests one by one. Each partition has one batch out at a time, and its own answer.
 */
export class ProduceRequests {
  private readonly gathering = new Set<Request>();

  constructor(
    private readonly transactionalId: string | null,
    private readonly timeoutMs: number,
  ) {}

  async send(channel: Channel, id: PartitionId, batch: Buffer, giveUpAtMs: number): Promise<Produced> {
    const suits = (request: Request): boolean =>
      request.channel === channel &&
      request.topic === id.topic &&
      request.bytes + batch.length <= MAX_REQUEST_BYTES &&
      Math.abs(request.giveUpAtMs - giveUpAtMs) <= MAX_GIVE_UP_SPREAD_MS;
    const request = [...this.gathering].findLast(suits) ?? this.start(channel, id.topic, giveUpAtMs);
    request.batches.push({ partition: id.partition, batch });
    request.bytes += batch.length;
    return (await request.answer).partitions.get(partitionName(id)) ?? { ...LEFT_OUT, baseOffset: -1 };
  }

  private start(channel: Channel, topic: string, giveUpAtMs: number): Request {
    const { transactionalId, timeoutMs } = this;
    const answer = Promise.resolve().then(() => {
      this.gathering.delete(request);
      return channel.send(produceCall(topic, request.batches, transactionalId, timeoutMs * 0.8), timeoutMs, giveUpAtMs);
    });
    const request: Request = { channel, topic, giveUpAtMs, batches: [], bytes: 0, answer };
    this.gathering.add(request);
    return request;
  }
}
