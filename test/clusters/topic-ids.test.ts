import { describe, expect, onTestFinished, test } from "vitest";
import { IdleReason } from "../../gen/sublet/v1/dispatch_pb.js";
import { acker, idleBecause, numberOf, Puller } from "../support/puller.js";
import { restart, serveOn } from "../support/serve.js";
import type { ServerProcess } from "../support/server-process.js";
import { eventually, until } from "../support/until.js";
import { commitReaches, deadLetters, finish, numbers, reject, warnings } from "./support/checks.js";
import { startZooKeeperKafka } from "./support/zookeeper-kafka.js";

/** A queue on a cluster whose topics have no ids. The upgrade cannot be undone, so each test has its own cluster. */
async function beforeTheUpgrade(count: number, how: "running" | "stopped") {
  const cluster = await startZooKeeperKafka("2.8.2", "2.7");
  onTestFinished(async () => void (await cluster.stop()));
  const { kafka } = cluster;
  const queue = await kafka.topicWith(count);
  const server = await serveOn(kafka.brokers, queue, { lease: "10m" });

  /** Gives the server that goes on, once it has seen the cluster as it is after the upgrade. */
  async function upgrade() {
    if (how === "stopped") await server.signal("SIGTERM");
    expect(await cluster.hasId(queue)).toBe(false);
    await cluster.restartWith("2.8");
    await until(() => cluster.hasId(queue));
    const next = how === "stopped" ? await restart(server, "SIGTERM") : server;
    // A new partition shows only in metadata that also has the topic's id.
    await kafka.call("addPartitions", { topic: queue, partitions: 2 });
    await eventually(async () =>
      expect((await next.lag(queue)).partitions).toMatchObject([{}, { partition: 1, committedOffset: 0 }]),
    );
    return next.ready();
  }
  return { kafka, queue, server, upgrade };
}

describe.each(["running", "stopped"] as const)("when topics gain ids while the server is %s", (how) => {
  test("finished jobs do not run again, and open leases still count", async () => {
    const { kafka, queue, server, upgrade } = await beforeTheUpgrade(1000, how);
    const leases = await new Puller(server, { queue, maxMessages: 1000, limit: 1000n }).got(1000);
    const isOpen = (lease: (typeof leases)[number]) => [500, 700, 998].includes(numberOf(lease));
    await finish(
      server,
      leases.filter((lease) => !isOpen(lease)),
    );

    const next = await upgrade();
    const worker = acker(next, { queue });
    await kafka.produce(queue, [{ partition: 0, value: "1000" }]);
    await until(() => numbers(worker.leases).includes(1000));
    expect(worker.leases.length - 1, "jobs that ran again").toBe(0);

    // What has been stored since the upgrade holds too.
    const last = await restart(next, "SIGTERM");
    const later = acker(last, { queue });
    await finish(last, leases.filter(isOpen));
    await commitReaches(kafka, queue, 1001);
    expect(numbers(later.leases).filter((number) => number < 1000)).toEqual([]);
    expect([next, last].flatMap((each) => warnings(each, /made again/))).toEqual([]);
  });

  test("a pause holds, and dead letters that were discarded stay so", async () => {
    const { kafka, queue, server, upgrade } = await beforeTheUpgrade(5, how);
    await reject(kafka, server, queue, 5);
    const listed = (await server.admin.listDeadLetters({ queue })).deadLetters;
    const odd = listed.filter(({ record }) => Number(record?.offset) % 2 === 1);
    await server.admin.discardDeadLetters({ queue, ids: odd.map(({ id }) => id) });
    await server.admin.pauseQueue({ queue });
    const holds = async (each: ServerProcess, left: number[]) => {
      await idleBecause(each, queue, IdleReason.PAUSED);
      expect(await until(() => deadLetters(each, queue))).toEqual(left);
    };

    const next = await upgrade();
    await holds(next, [0, 2, 4]);
    const fourth = listed.filter(({ record }) => record?.offset === 4n);
    await next.admin.discardDeadLetters({ queue, ids: fourth.map(({ id }) => id) });
    await holds(await restart(next, "SIGTERM"), [0, 2]);
  });
});
