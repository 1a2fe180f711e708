import { expect, test } from "vitest";
import { LeaseFailureReason } from "../../gen/sublet/v1/dispatch_pb.js";
import { acker, ids, ms, numberOf, offsets, Puller } from "../support/puller.js";
import { balanced, startReplicas } from "../support/replicas.js";
import { launch } from "../support/serve.js";
import { brokers, kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, sorted, until } from "../support/until.js";

test("a second server is safe, and a replica with no partition still serves every kind of lease", async () => {
  const queue = await kafka.createTopic();
  const owner = await serve(queue, { maxAttempts: 2 });
  const other = await (await launch(owner.options)).ready();
  await kafka.produce(
    queue,
    [100, 5000, 100].map((bytes) => ({ value: Buffer.alloc(bytes) })),
  );

  const worker = new Puller(other, { queue, maxBytes: 1000n, leaseDuration: ms(600_000) });
  const small = await worker.got(2);
  expect(offsets(small)).toEqual([0, 2]);
  await other.dispatch.ack({ leaseIds: [small[1].id] });
  await other.dispatch.extend({ leaseIds: [small[0].id], leaseDuration: ms(100) });
  // The last attempt goes to a stream that holds nothing, and so does the message that is larger than max_bytes.
  await eventually(() => expect(worker.lost).toContain(small[0].id));
  for (let settled = 2; settled < 4; settled++) {
    const leases = await worker.got(settled + 1);
    expect(leases).toHaveLength(settled + 1);
    await other.dispatch.ack({ leaseIds: [leases[settled].id], waitForCommit: true });
  }
  expect(sorted(offsets(worker.leases))).toEqual([0, 0, 1, 2]);
  expect(await other.lag(queue)).toMatchObject({ totalLag: 0, partitions: [{ replica: owner.address }] });
});

test("a replica with no workers is drained while another has work of its own", async () => {
  const queue = await kafka.topicWith(40_000, { partitions: 2 });
  const [server] = await startReplicas(brokers, queue, 2);
  const leases = await acker(server, { queue, maxMessages: 50 }).got(4000);
  const share = leases.slice(0, 4000).filter(({ partition }) => partition === 0).length / 4000;
  expect(Math.min(share, 1 - share)).toBeGreaterThan(0.2);
});

test("maxInFlight and rateLimit are for the whole queue", async () => {
  const queue = await kafka.topicWith(3000, { partitions: 6 });
  const servers = await startReplicas(brokers, queue, 3, { maxInFlight: 5, rateLimit: 100 });
  const held: string[] = [];
  let most = 0;
  const startedAt = performance.now();
  const workers = servers.map(
    (server) =>
      new Puller(server, { queue }, (leases) => {
        most = Math.max(most, held.push(...ids(leases)));
      }),
  );
  await until(() => held.length === 5);
  for (const done of range(300)) await servers[done % 3].dispatch.ack({ leaseIds: [await until(() => held.shift())] });
  const leases = workers.flatMap((worker) => worker.leases);
  expect([most, new Set(leases.map(({ partition }) => partition)).size]).toEqual([5, 6]);
  // The five that were waiting at the start are not of the measured time.
  expect((leases.length - 5) / ((performance.now() - startedAt) / 1000)).toBeLessThan(105);
});

test("a partition that leaves and comes back while the buffer is full resumes, with credit and memory intact", async () => {
  const queue = await kafka.topicWith(24_000, { partitions: 2, bytes: 500 });
  const first = await serve(queue, { lease: "10m" }, { maxBufferBytes: "1MiB" });
  let holding = true;
  const worker = acker(first, { queue, maxMessages: 5000 }, () => holding);
  await until(async () =>
    (await first.lag(queue)).partitions.some(({ waitingFor }) => waitingFor.includes("maxBufferBytes")),
  );
  const second = await launch(first.options);
  await balanced([first, second], queue);
  await second.signal("SIGTERM");
  await balanced([first], queue);

  holding = false;
  expect((await first.dispatch.ack({ leaseIds: ids(worker.leases) })).failures).toEqual([]);
  await eventually(async () => expect(await first.lag(queue)).toMatchObject({ totalLag: 0, bufferBytes: 0 }));
  expect([sorted(worker.leases.map(numberOf)), worker.lost]).toEqual([range(24_000), []]);
  holding = true;
  await kafka.fill(queue, 1000);
  await worker.got(25_000);
});

test("an advertise address that leads to another replica is named, and an ack says that a retry is safe", async () => {
  const queue = await kafka.topicWith(2, { partitions: 2 });
  const good = await serve(queue, { lease: "10m" });
  const bad = await (await launch({ ...good.options, advertise: good.address })).ready();
  await good.logged(new RegExp(`advertises ${good.address} cannot be reached: that address leads to another replica`));
  const leases = await new Puller(bad, { queue }).got(2);
  const { failures } = await good.dispatch.ack({ leaseIds: ids(leases) });
  expect(failures).toMatchObject([
    { reason: LeaseFailureReason.UNAVAILABLE, message: expect.stringContaining("cannot be reached; a retry is safe") },
  ]);
});
