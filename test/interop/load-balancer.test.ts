import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, expect, test } from "vitest";
import { connect } from "../../src/worker/index.js";
import { background, gate, startWorker } from "../support/library.js";
import { freePort } from "../support/ports.js";
import { acker, ids, numberOf, Puller } from "../support/puller.js";
import { balanced, startReplicas } from "../support/replicas.js";
import { scratchFile } from "../support/scratch.js";
import { restart } from "../support/serve.js";
import { brokers, kafka } from "../support/shared-kafka.js";
import { ROOT, systemTool } from "../support/toolchains.js";
import { range, sorted, until } from "../support/until.js";

let nginx: string;
beforeAll(async () => {
  nginx = await systemTool("nginx");
});

/** Three replicas behind nginx, with the configuration that docker-compose.yml uses. */
async function behindNginx(queue: string, policy = {}, sessionTimeout = "6s") {
  const servers = await startReplicas(brokers, queue, 3, policy, { kafka: { sessionTimeout } });
  const address = `127.0.0.1:${await freePort()}`;
  const text = readFileSync(join(ROOT, "deploy/nginx.conf"), "utf8")
    .replace(/replica(\d):7468/g, (_, number) => servers[number - 1].address)
    .replace("listen 7468", `listen ${address}`)
    .replaceAll("/tmp/", "");
  const file = scratchFile("nginx.conf", text);
  background(nginx, ["-p", dirname(file), "-c", file, "-e", "stderr", "-g", "daemon off; master_process off;"]);
  const proxy = connect({ server: address });
  await until(() => proxy.admin.listQueues({}));
  return { servers, proxy };
}

test("a worker on one replica gets every partition within its bound, and its acks succeed on any", async () => {
  const queue = await kafka.topicWith(600, { partitions: 6 });
  const { servers, proxy } = await behindNginx(queue);
  const held: string[] = [];
  let most = 0;
  const worker = new Puller(servers[0], { queue, maxMessages: 5 }, (leases) => {
    most = Math.max(most, held.push(...ids(leases)));
  });
  await worker.got(5);
  for (const _ of range(600))
    expect((await proxy.dispatch.ack({ leaseIds: [await until(() => held.shift())] })).failures).toEqual([]);
  expect([most, sorted(worker.leases.map(numberOf))]).toEqual([5, range(600)]);
  await until(async () => (await proxy.admin.getLag({ queue })).totalLag === 0n);
});

test.each([
  ["some long jobs", 12],
  ["more live leases than a checkpoint can list", 4200],
])("a rolling restart under load, with %s, loses and repeats nothing, and keeps order", async (_, long) => {
  const queue = await kafka.createTopic({ partitions: 6 });
  const { servers, proxy } = await behindNginx(queue, { ordering: "key", lease: "20s" }, "30s");
  const keys = 200;
  await kafka.fill(queue, long * 2, { keys: long, prefix: "long" });
  const { open, opened } = gate();
  const runs = new Map<string, number[]>();
  const running = new Set<string>();
  const overlaps: string[] = [];
  let started = -long;
  const workers = range(2).map(() =>
    startWorker({ server: proxy.url, queue, concurrency: long + 50, prefetch: 0 }, async (job) => {
      const key = job.keyText as string;
      if (running.has(key)) overlaps.push(key);
      running.add(key);
      started++;
      runs.set(key, [...(runs.get(key) ?? []), numberOf(job)]);
      await (key.startsWith("long") ? opened : sleep(5));
      running.delete(key);
    }),
  );
  await until(() => running.size === long);

  let [produced, restarting] = [0, true];
  const load = (async () => {
    for (; restarting; produced += keys) {
      // With no bound, a slow machine would be left with more than it can finish.
      await until(() => !restarting || produced - started < 25 * keys);
      await kafka.fill(queue, keys, { keys, from: produced });
    }
  })();
  for (const index of range(3)) {
    servers[index] = await restart(servers[index], "SIGTERM");
    await balanced(servers, queue);
  }
  restarting = false;
  await load;
  open();
  await until(async () => (await servers[0].lag(queue)).totalLag === 0);

  expect(overlaps).toEqual([]);
  expect(range(long).map((key) => runs.get(`long${key}`))).toEqual(range(long).map((key) => [key, key + long]));
  expect(range(keys).map((key) => runs.get(`k${key}`))).toEqual(
    range(keys).map((key) => range(produced / keys).map((turn) => turn * keys + key)),
  );
  expect(workers.flatMap(({ events }) => events).filter(({ name }) => name !== "disconnected")).toEqual([]);
});

test("kill -9 of one replica loses nothing, and leaves the others' leases alone", async () => {
  const queue = await kafka.topicWith(6, { partitions: 6 });
  const { servers, proxy } = await behindNginx(queue, { lease: "10m" });
  const owners = (await servers[0].lag(queue)).partitions.map(({ replica }) => replica);
  const worker = acker(servers[0], { queue }, ({ offset }) => offset === 0n);
  const safe = (await worker.got(6)).filter(({ partition }) => owners[partition] !== servers[1].address);
  await servers[1].signal("SIGKILL");
  await kafka.fill(queue, 6, { from: 6 });

  const leases = await worker.got(14);
  expect(
    sorted(
      leases
        .filter((lease) => safe.some(({ partition }) => partition === lease.partition))
        .map(({ attempt }) => attempt),
    ),
  ).toEqual(range(8).map(() => 1));
  expect((await proxy.dispatch.extend({ leaseIds: ids(safe) })).failures).toEqual([]);
  await proxy.dispatch.ack({ leaseIds: ids(leases) });
  await until(async () => (await servers[2].lag(queue)).totalLag === 0);
  expect(sorted(new Set(worker.leases.map(numberOf)))).toEqual(range(12));
});

test("a replica frozen past its timeout never moves a commit back, and rejoins by itself", async () => {
  const queue = await kafka.topicWith(60, { partitions: 6 });
  const { servers, proxy } = await behindNginx(queue, { lease: "3s", maxAttempts: 0 });
  const stale = await new Puller(servers[1], { queue, maxMessages: 60, limit: 60n }).got(60);
  servers[1].child.kill("SIGSTOP");
  // This waits in its socket, and gives it something to commit the moment that it wakes.
  const late = servers[1].dispatch.ack({
    leaseIds: ids(stale.filter(({ offset }) => offset === 0n)),
    waitForCommit: true,
  });
  await kafka.fill(queue, 60, { from: 60 });
  acker(servers[0], { queue });
  await until(async () => (await kafka.committed(queue, 6)).every((offset) => offset === 20));

  servers[1].child.kill("SIGCONT");
  const seen = new Set<number>();
  let rejoined = false;
  const watching = (async () => {
    while (!rejoined) for (const offset of await kafka.committed(queue, 6)) seen.add(offset);
  })();
  await late;
  await balanced(servers, queue);
  rejoined = true;
  await watching;
  expect([[...seen], (await proxy.admin.getLag({ queue })).totalLag]).toEqual([[20], 0n]);
});
