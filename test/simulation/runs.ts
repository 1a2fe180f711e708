import type { Lease, LeaseFailure, PullResponse, ReceiveResponse } from "../../gen/sublet/v1/dispatch_pb.js";
import { encodeBatch, type Message, RunLease, runLeaseId, scanBatches, WireSlab } from "./sublet.js";

const PRODUCER = {
  producerId: "-1",
  producerEpoch: 0,
  baseSequence: 0,
  transactional: false,
  compression: "none",
} as const;
const MAX_ENCODED_BYTES = 256 * 1024;

/** The stretches that the server's own scanner finds in a batch. Their slab is scrambled once nothing uses it. */
export function stretchesOf(messages: readonly Message[]) {
  const [first] = messages;
  const gap = messages.findIndex(({ offset }, index) => offset !== first.offset + index);
  const plain = gap < 0 ? messages : messages.slice(0, gap);
  if (plain.length < 3 || plain.reduce((sum, { bytes }) => sum + bytes, 0) > MAX_ENCODED_BYTES) return [];
  const encoded = encodeBatch(plain, PRODUCER);
  const batch = Buffer.allocUnsafeSlow(encoded.length);
  batch.set(encoded);
  batch.writeBigInt64BE(BigInt(first.offset));
  const slab = new WireSlab(batch, () => batch.fill(0xee));
  return [...scanBatches(slab, [], "", first.offset)].flatMap((piece) => ("stretch" in piece ? [piece.stretch] : []));
}

/** Those of its runs too, as the library reads them. */
export function leasesIn(response: PullResponse | ReceiveResponse): Lease[] {
  const runs = "runs" in response ? response.runs : [];
  return [...response.leases, ...runs.flatMap(RunLease.eachOf).map(({ id, whole }) => ({ ...whole, id }))];
}

/** Joins neighbours with first leases into spans, as the library does. The leases of a span that fails are sent again alone. */
export async function ackInSpans<Answer>(
  ids: readonly string[],
  ack: (ids: string[]) => Promise<Answer | { failures: LeaseFailure[] }>,
) {
  const groups: { prefix: string; offset: number; ids: string[] }[] = [];
  const parsed = ids.map((id) => {
    const [, prefix = id, offset] = /^(.*):(\d+):1:\d+$/.exec(id) ?? [];
    return { id, prefix, offset: Number(offset) };
  });
  for (const { id, prefix, offset } of parsed.sort((a, b) => a.prefix.localeCompare(b.prefix) || a.offset - b.offset)) {
    const last = groups.at(-1);
    if (last?.prefix === prefix && last.offset + last.ids.length === offset) last.ids.push(id);
    else groups.push({ prefix, offset, ids: [id] });
  }
  const sent = new Map(
    groups.map(({ prefix, offset, ids }) => [ids.length === 1 ? ids[0] : runLeaseId(prefix, offset, ids.length), ids]),
  );
  const answer = await ack([...sent.keys()]);
  const { failures = [] } = (answer ?? {}) as { failures?: LeaseFailure[] };
  const again = failures.flatMap(({ leaseId }) => (leaseId.includes("+") ? (sent.get(leaseId) ?? []) : []));
  if (again.length === 0) return answer;
  const second = (await ack(again)) as { failures?: LeaseFailure[] };
  return second?.failures === undefined ? second : { failures: [...failures, ...second.failures] };
}
