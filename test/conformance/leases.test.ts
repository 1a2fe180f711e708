import { expect } from "vitest";
import { Resolution } from "../../gen/sublet/v1/admin_pb.js";
import { freePort } from "../support/ports.js";
import { restart } from "../support/serve.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, sorted, until } from "../support/until.js";
import { doing, scenarios, times } from "./support/scene.js";

scenarios((scenario) => {
  for (const [kind, options] of [
    ["job", {}],
    ["batch", { batchSize: 2 }],
  ] as const)
    scenario(`a ${kind} that is four times as long as its lease runs once`, async (scene) => {
      await scene.given({}, [doing(["sleep", 12_000])]);
      const worker = scene.worker({ ...options, leaseMs: 3000 });
      expect(await scene.finished(1)).toMatchObject({ acked: 1, expired: 0 });
      expect([worker.offsets("started"), worker.all("lost")]).toEqual([[0], []]);
    });

  for (const [how, steps, options] of [
    ["block", [["block", 300]], {}],
    [
      "wait and then block",
      [
        ["sleep", 50],
        ["block", 300],
      ],
      { concurrency: 5 },
    ],
    ["block in batches", [["block", 300]], { batchSize: 2, concurrency: 6 }],
  ] as const)
    scenario(`acks and extensions leave between jobs that ${how}`, async (scene) => {
      await scene.given({ lease: "3s" }, times(24, doing(...steps)));
      const worker = scene.worker(options);
      expect(await scene.finished(24)).toMatchObject({ acked: 24, expired: 0 });
      await worker.saw("ended", 24);
      expect([sorted(worker.offsets("started")), worker.all("lost")]).toEqual([range(24), []]);
    });

  for (const isSentAway of [false, true])
    scenario(
      `extensions leave between jobs that wake together and block for two leases${isSentAway ? ", after a GOAWAY" : ""}`,
      async (scene) => {
        await scene.given({ lease: "3s" }, times(20, doing(["wait"], ["sleep", 50], ["block", 300])));
        const proxy = await scene.callProxy();
        const worker = scene.worker({ server: proxy.url, concurrency: 20 });
        await worker.saw("started", 20);
        await until(() => proxy.count("Settle") > 0);
        const streams = proxy.count("Settle");
        if (isSentAway) proxy.sendAway();
        await until(() => !isSentAway || proxy.count("Settle") > streams);
        worker.send("open");
        expect(await scene.finished(20)).toMatchObject({ acked: 20, expired: 0 });
      },
    );

  scenario("a long job keeps its lease beside jobs that block, with unary calls alone", async (scene) => {
    await scene.given({ lease: "3s" }, [doing(["wait"]), ...times(24, doing(["block", 300]))]);
    const proxy = await scene.callProxy();
    proxy.fault = (method) => (method === "Settle" ? "silence" : undefined);
    const worker = scene.worker({ server: proxy.url });
    await worker.saw("ended", 24);
    // Where jobs block side by side, they are over before the long one has outlasted a lease.
    await until(() => proxy.count("Extend") > 3);
    worker.send("open");
    expect(await scene.finished(25)).toMatchObject({ acked: 25, expired: 0 });
  });

  scenario(
    "a job is interrupted when its lease reaches maxLease, and a return after that acks nothing",
    async (scene) => {
      await scene.given({ maxAttempts: 1, lease: "3s", maxLease: "4s" }, [doing(["heed"])]);
      const worker = scene.worker();
      expect(await scene.finished(1)).toMatchObject({ acked: 0, deadLettered: 1 });
      expect((await worker.saw("interrupted")).reason).toContain("lease");
      await worker.saw("lost");
    },
  );

  scenario("a job is interrupted when an operator ends its lease", async (scene) => {
    await scene.given({}, [doing(["heed"])]);
    const worker = scene.worker();
    await worker.saw("started");
    await scene.server.admin.resolveMessage({ queue: scene.queue, partition: 0, offset: 0n, action: Resolution.SKIP });
    await Promise.all([worker.saw("interrupted"), worker.saw("lost")]);
  });

  scenario("a job is interrupted when the server cannot be reached for a whole lease", async (scene) => {
    await scene.given({ lease: "3s" }, [doing(["until", 2], ["heed"])]);
    const proxy = await scene.tcpProxy();
    const worker = scene.worker({ server: proxy.url });
    await worker.saw("started");
    proxy.refuse();
    await worker.saw("interrupted");
    await until(async () => (await scene.lag()).outcomes.expired === 1);
    proxy.heal();
    await scene.finished(1);
    expect((await worker.saw("started", 2)).attempt).toBe(2);
  });

  scenario(
    "stop lets running jobs settle and releases the rest, so nothing repeats and no attempt is lost",
    async (scene) => {
      await scene.given({ lease: "600s" }, times(20, doing(["wait"])));
      const first = scene.worker({ concurrency: 3, prefetch: 4 });
      await first.saw("started", 3);
      await until(async () => (await scene.lag()).partitions[0].leased === 7);
      first.send("stop");
      await until(async () => (await scene.lag()).partitions[0].leased === 3);
      expect(first.all("stopped")).toEqual([]);
      await first.send("open").saw("stopped");
      expect((await scene.lag()).outcomes.acked).toBe(3);
      const second = scene.worker().send("open");
      await second.saw("started", 17);
      const started = [...first.all("started"), ...second.all("started")];
      expect(sorted(started.map(({ offset }) => offset))).toEqual(range(20));
      expect(started.filter(({ attempt }) => attempt !== 1)).toEqual([]);
    },
  );

  scenario("stop does not wait for ever for a handler that has lost its lease", async (scene) => {
    await scene.given({ maxAttempts: 1, lease: "3s", maxLease: "3s" }, [doing(["wait"])]);
    const worker = scene.worker();
    await worker.saw("started");
    await worker.send("stop").saw("stopped");
    expect([worker.offsets("lost"), worker.all("ended")]).toEqual([[0], []]);
  });

  scenario("pause takes no more until resume, and running jobs keep their leases", async (scene) => {
    await scene.given({ lease: "3s" }, [doing(["sleep", 5000])]);
    const worker = scene.worker();
    await worker.saw("started");
    await worker.send("pause").saw("paused");
    await eventually(async () => expect(await scene.windows()).toEqual({}));
    await scene.produce(times(2, doing()));
    await scene.finished(1);
    expect(worker.offsets("started")).toEqual([0]);
    worker.send("resume");
    expect(await scene.finished(3)).toMatchObject({ acked: 3, expired: 0 });
  });

  scenario.alone("across a restart it reconnects, keeps its bound, and settles the jobs that it had", async (scene) => {
    scene.queue = await kafka.createTopic();
    await scene.produce(times(10, doing(["wait"])));
    const listen = `127.0.0.1:${await freePort()}`;
    scene.server = await serve(scene.queue, { lease: "10m" }, { listen, shutdownGrace: "2s" });
    const worker = scene.worker({ concurrency: 3, waitForCommit: true });
    await worker.saw("started", 3);
    scene.server = await restart(scene.server, "SIGTERM", { listen });
    await worker.saw("connected", 2);
    await eventually(async () => expect((await scene.lag()).partitions).toMatchObject([{ leased: 3, ready: 7 }]));
    await worker.send("open").saw("ended", 10);
    await scene.finished(10);
    expect(sorted(worker.offsets("started"))).toEqual(range(10));
  });
});
