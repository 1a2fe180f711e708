import { expect } from "vitest";
import { eventually, range, sorted, until } from "../support/until.js";
import type { Driver } from "./support/driver.js";
import { doing, scenarios, times } from "./support/scene.js";

/** A `rateLimit` of 10, its burst, and a little for catching up. */
const MOST_IN_A_SECOND = 13;

function busiestSecond(worker: Driver) {
  const starts = worker.all("started").map(({ atMs }) => atMs);
  return Math.max(...starts.map((from) => starts.filter((atMs) => atMs >= from && atMs < from + 1000).length));
}

scenarios((scenario) => {
  scenario(
    "no more handlers run than the concurrency, and no more is held than that and the prefetch",
    async (scene) => {
      await scene.given({ lease: "600s" }, times(50, doing(["wait"])));
      const worker = scene.worker({ concurrency: 4, prefetch: 3 });
      await worker.saw("started", 4);
      await eventually(async () => expect((await scene.lag()).partitions).toMatchObject([{ leased: 7, ready: 43 }]));
      expect(worker.offsets("started")).toHaveLength(4);
      worker.send("open");
      await scene.finished(50);
    },
  );

  scenario("maxBytes bounds what is held, and a message over 4 MiB in all arrives", async (scene) => {
    await scene.given({}, times(12, { ...doing(["wait"]), value: "x".repeat(900_000) }));
    const worker = scene.worker({ concurrency: 20, maxBytes: 6_000_000 });
    await worker.saw("started", 6);
    await eventually(async () => expect((await scene.lag()).partitions).toMatchObject([{ leased: 6 }]));
    worker.send("open");
    await scene.finished(12);
  });

  for (const [kind, options, handlers] of [
    ["handlers", { concurrency: 8 }, 8],
    ["batch handlers", { batchSize: 4, concurrency: 2, maxWaitMs: 500 }, 2],
  ] as const)
    scenario(`a worker whose ${kind} all hang past maxLease takes nothing, says so, and recovers`, async (scene) => {
      await scene.given({ lease: "3s", maxLease: "3s", maxAttempts: 1 }, times(8, doing(["wait"])));
      const hung = scene.worker({ ...options, workerId: "hung" });
      await until(() => hung.all("stuck").at(-1)?.stuck === handlers);
      await eventually(async () => expect(await scene.windows()).toEqual({}));
      const healthy = scene.worker({ concurrency: 4, workerId: "healthy" });
      await scene.produce(times(30, doing()));
      expect(await scene.finished(38)).toMatchObject({ expired: 8 });
      await healthy.saw("started", 30);
      expect(Object.keys(await scene.windows())).toEqual(["healthy"]);

      await healthy.send("stop").saw("stopped");
      await scene.produce(times(300, doing()));
      hung.send("open");
      expect(await scene.finished(338)).toMatchObject({ expired: 8 });
      await until(() => hung.all("stuck").at(-1)?.stuck === 0);
    });

  scenario("a worker with some stuck handlers asks for the places that it has left", async (scene) => {
    await scene.given({ lease: "3s", maxLease: "3s", maxAttempts: 1 }, times(3, doing(["wait"])));
    const worker = scene.worker({ concurrency: 4, workerId: "w" });
    await until(() => worker.all("stuck").at(-1)?.stuck === 3);
    await scene.produce(times(12, doing(["sleep", 500])));
    await eventually(async () => expect(await scene.windows()).toEqual({ w: 1 }));
    expect(await scene.finished(15)).toMatchObject({ acked: 12, expired: 3 });
  });

  scenario(
    "a worker with long jobs gives its prefetch back, and prefetches again when jobs are quick",
    async (scene) => {
      await scene.given({ lease: "600s" }, [...times(8, doing(["wait"])), ...times(2, doing())]);
      const busy = scene.worker({ concurrency: 8, workerId: "busy" });
      await eventually(async () => expect(await scene.windows()).toEqual({ busy: 8 }));
      const idle = scene.worker();
      await idle.saw("started", 2);
      expect(
        idle
          .all("started")
          .map(({ offset, attempt }) => [offset, attempt])
          .sort(),
      ).toEqual([
        [8, 1],
        [9, 1],
      ]);
      await idle.send("stop").saw("stopped");
      busy.send("open");
      let count = 10;
      await until(async () => {
        await scene.produce(times(100, doing(["sleep", 10])));
        count += 100;
        await scene.finished(count);
        return (await scene.windows()).busy === 10;
      });
      await busy.saw("started", count - 2);
      expect(sorted(busy.offsets("started"))).toEqual([...range(8), ...range(count - 10, 10)]);
      expect(busy.all("connected")).toHaveLength(1);
    },
  );

  scenario(
    "changing its window costs no attempt, behind a proxy that is slow to pass a stream's end",
    async (scene) => {
      await scene.given({ maxAttempts: 1 }, [...times(8, doing(["wait"])), ...times(400, doing(["sleep", 10]))]);
      const proxy = await scene.callProxy();
      proxy.cancelLagMs = 10;
      const worker = scene.worker({ server: proxy.url, concurrency: 8, workerId: "w" });
      await eventually(async () => expect(await scene.windows()).toEqual({ w: 8 }));
      worker.send("open");
      expect(await scene.finished(408)).toMatchObject({ acked: 408, expired: 0 });
      expect(proxy.count("Pull")).toBeGreaterThan(1);
    },
  );

  scenario("a batch worker still gets whole batches after a slow batch of one", async (scene) => {
    await scene.given({ lease: "3s" }, [doing(["wait"])]);
    const worker = scene.worker({ batchSize: 20, maxWaitMs: 0, workerId: "w" });
    await worker.saw("started");
    await scene.produce(times(100, doing()));
    await eventually(async () => expect(await scene.windows()).toEqual({ w: 20 }));
    worker.send("open");
    expect(await scene.finished(101)).toMatchObject({ expired: 0 });
    expect(worker.all("batch").some(({ offsets }) => (offsets as number[]).length > 10)).toBe(true);
  });

  for (const isSetLater of [false, true])
    scenario(
      `jobs start at the rateLimit when a stalled service recovers${isSetLater ? ", if it is set later" : ""}`,
      async (scene) => {
        await scene.given({ lease: "600s", rateLimit: isSetLater ? 0 : 10 });
        const worker = scene.worker({ concurrency: 20, prefetch: 25 });
        await worker.saw("connected");
        if (isSetLater) await scene.change({ rateLimit: 10 });
        await scene.produce([...times(20, doing(["wait"])), ...times(30, doing())]);
        await worker.saw("started", 20);
        await until(async () => (await scene.server.admin.explain({ queue: scene.queue })).advice.includes("is full"));
        expect((await scene.lag()).partitions).toMatchObject([{ leased: 20 }]);
        await worker.send("open").saw("started", 50);
        expect(busiestSecond(worker)).toBeLessThanOrEqual(MOST_IN_A_SECOND);
      },
    );

  scenario("jobs start at the rateLimit when leases arrive in a heap, and faster once it is lifted", async (scene) => {
    await scene.given({ lease: "600s", rateLimit: 10 });
    const proxy = await scene.tcpProxy();
    const worker = scene.worker({ server: proxy.url, concurrency: 100 });
    await worker.saw("connected");
    const flow = proxy.dam();
    await scene.produce(times(2000, doing()));
    await until(async () => (await scene.lag()).partitions[0].leased >= 30);
    flow();
    await worker.saw("started", 30);
    expect(busiestSecond(worker)).toBeLessThanOrEqual(MOST_IN_A_SECOND);
    await scene.change({ rateLimit: 0 });
    await scene.finished(2000);
  });
});
