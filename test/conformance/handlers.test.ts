import { expect } from "vitest";
import { eventually, range, sorted, until } from "../support/until.js";
import { doing, scenarios, times } from "./support/scene.js";

const base64 = (text: string | Uint8Array) => Buffer.from(text).toString("base64");

scenarios((scenario) => {
  scenario("a handler sees the message as it was produced", async (scene) => {
    const bytes = Buffer.from([0, 255]);
    const headers = [
      ["h", "1"],
      ["h", null],
      ["e", ""],
    ];
    // Well within the topic's retention, or Kafka could delete the message before it is read.
    const timestampMs = Date.now() - 3_600_000;
    await scene.given({}, [{ key: bytes, value: bytes, headers, timestampMs }, { key: "", value: "" }, {}]);
    const worker = scene.worker({ concurrency: 1 });
    expect(await scene.finished(3)).toMatchObject({ acked: 3, missed: 0 });
    await worker.saw("started", 3);
    expect(worker.all("started")).toMatchObject([
      {
        ...{ topic: scene.queue, partition: 0, offset: 0, attempt: 1, timestampMs },
        ...{
          key: base64(bytes),
          value: base64(bytes),
          headers: [
            ["h", base64("1")],
            ["h", null],
            ["e", ""],
          ],
        },
      },
      { offset: 1, key: "", value: "", headers: [] },
      { offset: 2, key: null, value: null },
    ]);
  });

  scenario("returning acks, failing retries, and a handler can delay, reject or release", async (scene) => {
    await scene.given({ maxAttempts: 2 }, [
      doing(),
      doing(["throw", "boom"]),
      doing(["until", 2], ["throw", "once"]),
      doing(["reject", "never"], ["retry", 0]),
      doing(["retry", 3_600_000]),
    ]);
    const worker = scene.worker();
    await scene.finished(4);
    await eventually(async () => expect((await scene.lag()).partitions).toMatchObject([{ delayed: 1 }]));
    expect(sorted(worker.offsets("started"))).toEqual([0, 1, 1, 2, 2, 3, 4]);
    expect(await scene.deadLetters()).toMatchObject([
      { offset: 1, attempts: 2, error: expect.stringContaining("boom") },
      { offset: 3, attempts: 1, error: "never" },
    ]);
    expect(sorted(worker.offsets("failed"))).toEqual([1, 1, 2]);

    await scene.produce([doing(["release"])]);
    const released = () => worker.all("started").filter(({ offset }) => offset === 5);
    await until(() => released().length > 3);
    expect(new Set(released().map(({ attempt }) => attempt))).toEqual(new Set([1]));
  });

  scenario("a value that does not decode is rejected with the reason, and its handler is not called", async (scene) => {
    await scene.given({}, [{ value: '{"n":1}' }, { value: "{" }, { value: Buffer.from([255]) }, { value: null }]);
    const worker = scene.worker({ decode: "json", concurrency: 1 });
    await scene.finished(4);
    await worker.saw("started", 2);
    expect(worker.all("started").map(({ value }) => value)).toEqual([{ n: 1 }, null]);
    expect(await scene.deadLetters()).toMatchObject([
      { attempts: 1, error: "the value is not JSON" },
      { attempts: 1, error: "the value is not UTF-8 text" },
    ]);
  });

  for (const [kind, options] of [
    ["handler", { concurrency: 50 }],
    ["batch handler", { batchSize: 8 }],
  ] as const)
    scenario(`nothing that a ${kind} does ends the worker, and each nack has a useful reason`, async (scene) => {
      const cases = Object.entries((await scene.driver().send("list").saw("misbehaviours")).cases as object);
      const records = cases.flatMap(([name]) => [
        doing(["misbehave", name]),
        doing(["sleep", 20], ["misbehave", name]),
        doing(["sleep", 40]),
      ]);
      await scene.given({ maxAttempts: 1, outageBrake: false }, records);
      scene.worker(options);
      expect(await scene.finished(records.length)).toMatchObject({ expired: 0 });
      const errors = new Map((await scene.deadLetters()).map(({ offset, error }) => [offset, error]));
      expect(cases.length).toBeGreaterThan(2);
      for (const [index, [name, words]] of cases.entries()) {
        expect(errors.get(3 * index + 2), `the neighbour of ${name}`).toBeUndefined();
        for (const error of [errors.get(3 * index), errors.get(3 * index + 1)]) {
          if (words === null) expect(error, name).toBeUndefined();
          else for (const word of words) expect(error, name).toContain(word);
        }
      }
    });

  scenario("a job is interrupted when its time is up, and a return after that acks nothing", async (scene) => {
    await scene.given({ maxAttempts: 1 }, [doing(["heed"])]);
    const worker = scene.worker({ timeoutMs: 200 });
    await scene.finished(1);
    expect(await scene.deadLetters()).toMatchObject([{ error: "the handler took longer than 200 ms" }]);
    await worker.saw("interrupted");
  });

  scenario("a handler that ignores its timeout is given up, and its place is used again", async (scene) => {
    await scene.given({ maxAttempts: 1 }, [doing(["wait"]), doing()]);
    const worker = scene.worker({ concurrency: 1, timeoutMs: 1000 });
    expect(await scene.finished(2)).toMatchObject({ acked: 1, deadLettered: 1 });
    expect([(await worker.saw("ended")).offset, worker.offsets("started")]).toEqual([1, [0, 1]]);
  });

  scenario("a batch fills, a bad message in it fails alone, and a verdict on one job stands", async (scene) => {
    const records = times(40, doing());
    records[7] = doing(["throw", "bad"]);
    records[25] = doing(["reject", "never"]);
    await scene.given({ maxAttempts: 1 }, records);
    const worker = scene.worker({ batchSize: 20, maxWaitMs: 5000 });
    expect(await scene.finished(40)).toMatchObject({ acked: 38, deadLettered: 2 });
    expect(worker.all("batch")[0].offsets).toEqual(range(20));
    expect(await scene.deadLetters()).toMatchObject([
      { offset: 7, error: expect.stringContaining("bad") },
      { offset: 25, error: "never" },
    ]);
  });

  scenario("a batch that does not fill starts after maxWaitMs", async (scene) => {
    await scene.given({}, times(3, doing()));
    const worker = scene.worker({ batchSize: 100, maxWaitMs: 1000 });
    expect((await worker.saw("batch")).offsets).toEqual(range(3));
    await scene.finished(3);
  });

  scenario("a misspelt option is named, with the one that was meant", async (scene) => {
    await scene.given();
    const worker = scene.worker({ concurency: 1 });
    const named = await until(() => worker.reports.find(({ is }) => is === "warning" || is === "fatal"));
    expect(named.reason).toMatch(/concurency.*concurrency/is);
  });

  scenario("an option out of range is refused by name", async (scene) => {
    expect((await scene.worker({ queue: "q", concurrency: -1 }).saw("fatal")).reason).toMatch(/concurrency.*-1/i);
  });
});
