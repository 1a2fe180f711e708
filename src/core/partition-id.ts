export interface PartitionId {
  readonly topic: string;
  readonly partition: number;
}

/** The partition's name as Kafka's logs and tools write it. Also its key in maps. */
export function partitionName({ topic, partition }: PartitionId): string {
  return `${topic}-${partition}`;
}

export function comparePartitions(a: PartitionId, b: PartitionId): number {
  return a.topic === b.topic ? a.partition - b.partition : a.topic < b.topic ? -1 : 1;
}

export function partitionsOf(topic: string, count: number): PartitionId[] {
  return Array.from({ length: count }, (_, partition) => ({ topic, partition }));
}

/** Groups by topic, keeping the order in which topics and their items first appear. */
export function byTopic<T extends PartitionId>(items: Iterable<T>): [topic: string, items: T[]][] {
  const groups = new Map<string, T[]>();
  for (const item of items) {
    const group = groups.get(item.topic);
    if (group === undefined) groups.set(item.topic, [item]);
    else group.push(item);
  }
  return [...groups];
}

/** Where one message is. */
export interface Place extends PartitionId {
  readonly offset: number;
}

export function comparePlaces(a: Place, b: Place): number {
  return comparePartitions(a, b) || a.offset - b.offset;
}
