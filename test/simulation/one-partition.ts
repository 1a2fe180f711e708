import type { Lease } from "../../gen/sublet/v1/dispatch_pb.js";
import { ids, ms } from "../support/puller.js";
import { range } from "../support/until.js";
import type { ByHand } from "./by-hand.js";
import type { Job } from "./kafka.js";

// Steps for a test by hand on the queue "jobs", which has one partition.

export const HOUR_MS = 3_600_000;
export const queue = (texts = {}) => ({ name: "jobs", partitions: 1, texts: { lease: "30m", ...texts } });
export const explain = async (hand: ByHand) => (await hand.call("explain", { queue: "jobs" })).partitions[0];
export const lagOf = async (hand: ByHand) => (await hand.call("getLag", { queue: "jobs" })).partitions[0];

export function produce(
  hand: ByHand,
  count: number,
  keyOf: (n: number) => string | null = () => null,
  bytes = 10,
  batch = 100,
) {
  for (let from = 0; from < count; from += batch)
    hand.stage.kafka.produce(
      "jobs",
      0,
      range(Math.min(batch, count - from), from).map((n) => ({ bytes, key: keyOf(n) })),
    );
}

/** Works until nothing more comes, and gives every lease. It acks those that are not to wait. */
export async function work(
  hand: ByHand,
  waits: (lease: Lease) => boolean | "held" = () => false,
  delayMs = HOUR_MS,
  jobMs = 0,
) {
  const all: Lease[] = [];
  for (;;) {
    const { leases } = await hand.call("receive", { queue: "jobs", maxMessages: 500, wait: { seconds: 2n } });
    if (leases.length === 0) return all;
    all.push(...leases);
    if (jobMs > 0) await hand.stage.pass(jobMs);
    const verdicts = leases.map(waits);
    const [nacked, acked] = [true, false].map((verdict) => leases.filter((_, at) => verdicts[at] === verdict));
    const error = "the mail server said 451";
    if (nacked.length > 0) await hand.call("nack", { leaseIds: ids(nacked), delay: ms(delayMs), error });
    if (acked.length > 0) await hand.call("ack", { leaseIds: ids(acked) });
  }
}

/** Counts from now on the reads of what has been produced so far, and their bytes. */
export function watchReads({ stage: { kafka } }: ByHand) {
  const source = kafka.log.partition({ topic: "jobs", partition: 0 });
  const { endOffset } = source.marks;
  const seen = { count: 0, bytes: 0 };
  const read = kafka.batches.read.bind(kafka.batches);
  kafka.batches.read = (partition, offset, ...rest) => {
    const result = read(partition, offset, ...rest);
    if (partition === source && offset < endOffset) {
      seen.count++;
      seen.bytes += result.bytes;
    }
    return result;
  };
  return seen;
}

/** A stream that acks each lease after a few simulated milliseconds, unless it is to be kept. */
export function pull(
  hand: ByHand,
  maxMessages = 100,
  keeps: (lease: Lease) => boolean = () => false,
  jobMs = 2,
  request = {},
) {
  const { server, stage } = hand;
  const stream = server.stream("pull", { queue: "jobs", maxMessages, ...request });
  const seen: Lease[] = [];
  void (async () => {
    for (let next = await stream.next(); next && "leases" in next; next = await stream.next()) {
      seen.push(...next.leases);
      const leaseIds = ids(next.leases.filter((lease) => !keeps(lease)));
      if (leaseIds.length > 0) stage.time.after(jobMs, () => void server.call("ack", { leaseIds }));
    }
  })();
  return seen;
}

export async function crash(hand: ByHand, downMs = 0) {
  hand.server.crash();
  await hand.stage.pass(downMs);
  hand.server = hand.stage.startServer();
  await hand.stage.pass(3000);
}

/** Writes these jobs in batches. */
export function produceEach(hand: ByHand, all: readonly Job[]) {
  for (let from = 0; from < all.length; from += 100) hand.stage.kafka.produce("jobs", 0, all.slice(from, from + 100));
}

/** The value of the first series whose line starts like this. */
export async function metricOf(hand: ByHand, start: string) {
  const lines = String(await hand.stage.through(hand.server.metrics())).split("\n");
  const line = lines.find((each) => each.startsWith(start));
  return line === undefined ? undefined : Number(line.replace(/.* /, ""));
}
