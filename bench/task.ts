/** What a consumer process is told to do. */
export interface Task {
  readonly kind: "sublet" | "kafkajs" | "no queue";
  /** Sublet's URL, or Kafka's brokers. */
  readonly target: string;
  /** Queues, or for kafkajs one topic. */
  readonly sources: readonly string[];
  /** In each source. */
  readonly count: number;
  readonly workers?: number;
  readonly concurrency?: number;
  /** With this, the worker is `workBatch`. */
  readonly batchSize?: number;
  readonly jobMs?: number;
  /** How long one job in 101 takes. */
  readonly slowMs?: number;
  /** The first message is held until all the others have been seen. */
  readonly holdFirst?: boolean;
  /** This many messages at the start are put off for an hour, before the clock starts. */
  readonly delayFirst?: number;
  readonly watchHeap?: boolean;
  /** Values carry the time at which they were produced. */
  readonly latency?: boolean;
}

/** What a process that makes single calls is told to do. */
export interface CallerTask {
  /** "produce" is with kafkajs, and the others with Sublet's API. */
  readonly kind: "ack" | "publish" | "produce";
  readonly target: string;
  /** A queue or a topic. */
  readonly name: string;
  readonly count: number;
  /** Leases held, or messages in a call. */
  readonly atOnce: number;
}

export interface TaskResult {
  readonly seen: number;
  readonly confirmed: number;
  readonly seconds: number;
  readonly cpuSeconds: number;
  readonly latenciesMs?: readonly number[];
  /** The longest time for which any one partition gave nothing. */
  readonly longestGapMs?: number;
  /** The heap in use, after a collection, at a tenth of the messages and at the end. */
  readonly heapBytes?: readonly number[];
}

export const DOT = 46;

/** The number that a value starts with, before its dots. */
export function numberOf(value: Uint8Array): number {
  let number = 0;
  for (let at = 0; at < value.length && value[at] !== DOT; at++) number = number * 10 + (value[at] as number) - 48;
  return number;
}
