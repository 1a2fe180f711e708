import { randomUUID } from "node:crypto";
import type { PartitionId } from "../core/partition-id.js";
import { type Appended, type AppendOptions, type Draft, LogError } from "../queue/log.js";
import { Partitioner } from "../queue/partitioner.js";
import type { Cluster } from "./cluster.js";
import { IdempotentWriter } from "./idempotent-writer.js";
import { Transactor } from "./transactor.js";

/** Keys follow new partitions within this time. */
const MAX_METADATA_AGE_MS = 5000;
const TRANSACTIONS_AT_ONCE = 4;

/** Places messages on partitions and writes them, in a transaction or not. */
export class KafkaProducer {
  private readonly partitioner = new Partitioner();
  private readonly writer: IdempotentWriter;
  private readonly transactors: Transactor[];

  constructor(private readonly cluster: Cluster) {
    this.writer = new IdempotentWriter(cluster);
    const prefix = `${cluster.settings.transactionPrefix}${randomUUID()}`;
    this.transactors = Array.from(
      { length: TRANSACTIONS_AT_ONCE },
      (_, index) => new Transactor(cluster, `${prefix}.${index}`),
    );
  }

  async append(topic: string, drafts: readonly Draft[], { atomic, compression }: AppendOptions): Promise<Appended[]> {
    const { leaders } = await this.cluster.topic(topic, MAX_METADATA_AGE_MS);
    const indexes = new Map<number, number[]>();
    this.partitioner.place(topic, leaders.length, drafts).forEach((partition, index) => {
      if (indexes.get(partition)?.push(index) === undefined) indexes.set(partition, [index]);
    });
    const writeAll = async (
      write: (id: PartitionId, drafts: Draft[]) => Promise<(number | LogError)[]>,
    ): Promise<Appended[]> => {
      const results = new Array<Appended>(drafts.length);
      await Promise.all(
        [...indexes].map(async ([partition, own]) => {
          const offsets = await write(
            { topic, partition },
            own.map((index) => drafts[index] as Draft),
          );
          offsets.forEach((offset, at) => {
            results[own[at] as number] = { partition, offset };
          });
        }),
      );
      return results;
    };
    if (!atomic) return writeAll((id, own) => this.writer.write(id, own, compression));

    const transactor = this.transactors.reduce((a, b) => (b.load < a.load ? b : a));
    return transactor.run(topic, [...indexes.keys()], async (session, untilMs) => {
      const results = await writeAll((id, own) => session.write(id, own, compression, untilMs));
      const failed = results.findIndex(({ offset }) => offset instanceof LogError);
      const error = results[failed]?.offset;
      if (error instanceof LogError) throw new LogError(error.kind, `messages[${failed}]: ${error.message}`);
      return results;
    });
  }
}
