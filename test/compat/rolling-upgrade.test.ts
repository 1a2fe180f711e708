import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { uniqueName } from "../support/java-client.js";
import { freePort } from "../support/ports.js";
import { type Build, built, CURRENT, RELEASES } from "../support/release.js";
import { balanced } from "../support/replicas.js";
import { launch } from "../support/serve.js";
import type { ServerProcess } from "../support/server-process.js";
import { brokers, kafka } from "../support/shared-kafka.js";
import { eventually, range, until } from "../support/until.js";
import { expectUsableBy, historyOf, SESSION_MS, type Side } from "./group-history.js";
import { SteadyLoad } from "./steady-load.js";

/** How many jobs each worker must get from each replica's partitions before the next replica is replaced. */
const JOBS_PER_PATH = 50;

describe.each(RELEASES)("a rolling upgrade from $version, and a rollback", (named) => {
  let release: Build;
  beforeAll(async () => {
    release = await built(named);
  });

  test.each([
    { shape: "one topic", topicCount: 1, nameChars: 12, partitions: 6 },
    { shape: "40 topics of 240-character names", topicCount: 40, nameChars: 240, partitions: 2 },
  ])("lose, repeat and reorder nothing in $shape", async ({ topicCount, nameChars, partitions }) => {
    const topics = await Promise.all(
      range(topicCount).map(() => kafka.createTopic({ topic: uniqueName().padEnd(nameChars, "x"), partitions })),
    );
    const [queue, group, namespace] = range(3).map(() => uniqueName());
    const addresses = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`];
    const servers: ServerProcess[] = [];
    const start = async (slot: number, side: Side) => {
      servers[slot] = await launch({
        cli: (side === "new" ? CURRENT : release).cli,
        brokers,
        namespace,
        listen: addresses[slot],
        shutdownGrace: "60s",
        kafka: { sessionTimeout: `${SESSION_MS[side]}ms` },
        queues: { [queue]: { topics, group, ordering: "key", lease: "60s" } },
      });
      await balanced(servers, queue);
    };
    await start(0, "released");
    await start(1, "released");

    const load = new SteadyLoad(topics);
    const { work } = await release.library();
    /** The partition of each job since the last step, by worker. Each worker stays with one address. */
    const jobs: string[][] = [[], []];
    const workers = addresses.map((server, slot) => {
      const worker = work({ server, queue, concurrency: 16, decode: "text" }, (job) => {
        jobs[slot].push(`${job.topic}-${job.partition}`);
        return load.handle(job);
      });
      worker
        .on("disconnected", () => {})
        .on("failed", ({ job, error }) => load.violations.push(`${job.value} failed: ${error}`))
        .on("lost", ({ job, reason }) => load.violations.push(`${job.value} was lost: ${reason}`))
        .on("unsettled", ({ job, reason }) => load.violations.push(`${job.value} was not settled: ${reason}`));
      onTestFinished(() => worker.pause());
      return worker;
    });
    const everyPathCarriesJobs = async () => {
      const { replicas } = await servers[0].admin.describeQueue({ queue });
      expect(replicas.map(({ address }) => address).sort()).toEqual([...addresses].sort());
      for (const list of jobs) list.length = 0;
      const carried = () =>
        jobs.flatMap((list) => replicas.map((owner) => list.filter((name) => owner.partitions.includes(name)).length));
      await until(() => load.violations.length > 0 || Math.min(...carried()) >= JOBS_PER_PATH);
      expect(load.violations.slice(0, 10)).toEqual([]);
    };

    // The replica that stays leads the group, so the release leads in the upgrade and the new build in the rollback.
    await everyPathCarriesJobs();
    for (const side of ["new", "released"] as const) {
      for (const slot of [1, 0]) {
        // The counts end with their process.
        expect((await servers[slot].lag(queue)).outcomes).toMatchObject({ expired: 0, deadLettered: 0 });
        expect(await servers[slot].signal("SIGTERM")).toBe(0);
        await start(slot, side);
        await everyPathCarriesJobs();
      }
    }

    await load.stop();
    await eventually(async () =>
      expect(await servers[0].lag(queue)).toMatchObject({ totalLag: 0, outcomes: { expired: 0, deadLettered: 0 } }),
    );
    await Promise.all(workers.map((worker) => worker.stop()));
    expect(load.violations.slice(0, 10)).toEqual([]);
    expect(load.finished).toBe(load.produced);

    const { commits, mixedLeaders } = await historyOf(group);
    expect(mixedLeaders).toEqual(["released", "new"]);
    const checkpoints = await expectUsableBy(release, commits);
    expect(checkpoints.some(({ edges }) => edges.length > 1)).toBe(true);
    // A replica that cannot use a checkpoint starts its partition in a new epoch.
    const lives = new Set(commits.map(({ partition }, index) => `${partition} ${checkpoints[index].epoch}`));
    expect(lives.size).toBe(topicCount * partitions);
  });
});
