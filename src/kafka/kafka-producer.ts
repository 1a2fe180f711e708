import { randomUUID } from "node:crypto";
import type { PartitionId } from "../core/partition-id.js";
import type { Appended, AppendOptions, Compression, Draft, WriteLine } from "../log/log.js";
import { asLogError, certain, LogError, needing, topicAcl } from "../log/log-error.js";
import { Partitioner } from "../log/partitioner.js";
import type { Cluster } from "./cluster.js";
import { IdempotentWriter } from "./idempotent-writer.js";
import { Transactor } from "./transactor.js";

/** Keys follow new partitions within this time. */
const MAX_METADATA_AGE_MS = 5000;
const TRANSACTIONS_AT_ONCE = 4;

/** Places messages on partitions and writes them, in a transaction or not. */
export class KafkaProducer {
  private readonly partitioner = new Partitioner();
  private readonly lines = new Map<WriteLine, Writers>();

  constructor(private readonly cluster: Cluster) {}

  async append(
    topic: string,
    drafts: readonly Draft[],
    { atomic, compression, line = "publish" }: AppendOptions,
  ): Promise<Appended[]> {
    if (atomic) return (await this.appendTogether(new Map([[topic, drafts]]), compression, line))[0] as Appended[];
    return writeAll(await this.place(topic, drafts), (id, own) => this.on(line).writer.write(id, own, compression));
  }

  async appendTogether(
    writes: ReadonlyMap<string, readonly Draft[]>,
    compression: Compression,
    line: WriteLine,
  ): Promise<Appended[][]> {
    const placed = await Promise.all([...writes].map(([topic, drafts]) => this.place(topic, drafts)));
    const topics = placed.map(({ topic, indexes }) => ({ topic, partitions: [...indexes.keys()] }));
    const transactor = this.on(line).transactors.reduce((a, b) => (b.load < a.load ? b : a));
    return transactor.run(topics, async (session, patience) => {
      let isWhole = true;
      const write = async (id: PartitionId, own: Draft[]): Promise<(number | LogError)[]> => {
        const results = await session.write(id, own, compression, patience);
        if (results.length < own.length) isWhole = false;
        return results;
      };
      const all = await Promise.all(placed.map((each) => writeAll(each, write)));
      if (!isWhole) return undefined;
      for (const results of all) {
        const failed = results.findIndex(({ offset }) => offset instanceof LogError);
        const error = results[failed]?.offset;
        if (error instanceof LogError)
          throw new LogError(error.kind, `messages[${failed}]: ${error.message}`, { acl: error.acl });
      }
      return all;
    });
  }

  private on(line: WriteLine): Writers {
    const { cluster } = this;
    const newId = (): string => `${cluster.settings.transactionPrefix}${randomUUID()}`;
    const writers = this.lines.get(line) ?? {
      writer: new IdempotentWriter(cluster, line),
      transactors: Array.from({ length: TRANSACTIONS_AT_ONCE }, () => new Transactor(cluster, newId(), line)),
    };
    this.lines.set(line, writers);
    return writers;
  }

  private async place(topic: string, drafts: readonly Draft[]): Promise<Placed> {
    const { leaders } = await this.cluster.topic(topic, MAX_METADATA_AGE_MS).catch((thrown: unknown) => {
      throw certain(needing(asLogError(thrown), `write to topic "${topic}"`, topicAcl(topic, "Write")));
    });
    const indexes = new Map<number, number[]>();
    this.partitioner.place(topic, leaders.length, drafts).forEach((partition, index) => {
      if (indexes.get(partition)?.push(index) === undefined) indexes.set(partition, [index]);
    });
    return { topic, drafts, indexes };
  }
}

interface Writers {
  readonly writer: IdempotentWriter;
  readonly transactors: readonly Transactor[];
}

interface Placed {
  readonly topic: string;
  readonly drafts: readonly Draft[];
  /** For each partition, which of the drafts go there. */
  readonly indexes: ReadonlyMap<number, readonly number[]>;
}

async function writeAll(
  { topic, drafts, indexes }: Placed,
  write: (id: PartitionId, drafts: Draft[]) => Promise<(number | LogError)[]>,
): Promise<Appended[]> {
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
}
