import { appendFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { durationFromMs } from "@bufbuild/protobuf/wkt";
import { connect, LeaseFailureReason } from "../../src/worker/index.js";

// A worker process that writes down what it sees and says, before it says it, so that a kill loses no evidence.

const [file, ...servers] = process.argv.slice(2);
const MAX_MESSAGES = 200;
const clients = servers.map((server) => connect({ server }).dispatch);
const anyClient = () => clients[Math.floor(Math.random() * clients.length)];
const note = (event: object) =>
  appendFileSync(file, `${JSON.stringify({ atMs: Number(process.hrtime.bigint()) / 1e6, ...event })}\n`);

async function settle(all: string[]) {
  await sleep(Math.random() * 20);
  const failing = all.filter(() => Math.random() < 0.01);
  note({ ended: failing });
  if (failing.length > 0)
    anyClient()
      .nack({ leaseIds: failing })
      .catch(() => {});
  let leaseIds = all.filter((id) => !failing.includes(id));
  note({ acking: leaseIds });
  for (let tries = 0; tries < 20 && leaseIds.length > 0; tries++, await sleep(100)) {
    const answer = await anyClient()
      .ack({ leaseIds, waitForCommit: true }, { timeoutMs: 20_000 })
      .catch(() => undefined);
    if (answer === undefined) continue;
    const reasons = new Map(answer.failures.map(({ leaseId, reason }) => [leaseId, reason]));
    note({
      stored: leaseIds.filter((id) => !reasons.has(id)),
      refused: leaseIds.filter((id) => reasons.get(id) === LeaseFailureReason.LEASED_AGAIN),
    });
    leaseIds = leaseIds.filter((id) => reasons.has(id) && reasons.get(id) !== LeaseFailureReason.LEASED_AGAIN);
  }
}

for (let stream = 0; ; stream++, await sleep(100)) {
  try {
    for await (const { leases, lostLeaseIds } of anyClient().pull({
      queue: "jobs",
      maxMessages: MAX_MESSAGES,
      leaseDuration: durationFromMs(5000),
    })) {
      const seen = leases.map(({ id, partition, offset, durationMs }) => ({
        id,
        partition,
        offset: Number(offset),
        durationMs,
      }));
      note({ ended: lostLeaseIds, leased: seen, stream: `${process.pid}.${stream}`, maxMessages: MAX_MESSAGES });
      if (seen.length > 0) void settle(seen.map(({ id }) => id));
    }
  } catch {
    // Its server has been killed.
  }
}
