import { constants } from "node:http2";
import { expect } from "vitest";
import { kafka } from "../support/shared-kafka.js";
import { until } from "../support/until.js";
import type { Driver } from "./support/driver.js";
import { doing, type Scene, scenarios } from "./support/scene.js";

const silenceMs = 5000;
const GOAWAY_HEADER = Buffer.from([0, 0, 8, 7, 0, 0, 0, 0, 0]);

/** Resolves to the report of one call. */
function publish(scene: Scene, driver: Driver, server: string, messages: object[] = [{ value: "v" }], atomic = false) {
  const count = driver.all("published").length + 1;
  driver.send("publish", { options: { server, silenceMs }, topic: scene.queue, messages, atomic });
  return driver.saw("published", count);
}

/** A publish that has passed `proxy` and reached `calls`, which keeps silent. */
async function unansweredPublish(scene: Scene) {
  await scene.given();
  const calls = await scene.callProxy();
  const [driver, proxy] = [scene.driver(), await scene.tcpProxy(calls.url)];
  calls.fault = () => "silence";
  const published = publish(scene, driver, proxy.url);
  await until(() => calls.count("Publish", false) === 1);
  return { calls, driver, proxy, published };
}

scenarios((scenario) => {
  scenario("a worker's connection that dies with no reset is replaced, and its ack gets through", async (scene) => {
    await scene.given({ lease: "600s" }, [doing(["wait"])]);
    const proxy = await scene.tcpProxy();
    const worker = scene.worker({ server: proxy.url, silenceMs });
    await worker.saw("started");
    proxy.abandon();
    await worker.send("open").saw("disconnected");
    await scene.finished(1);
    await worker.saw("connected", 2);
    await until(() => proxy.abandonedOpen === 0);
  });

  scenario("a running job keeps its lease when its connection dies, with the default settings", async (scene) => {
    await scene.given({ lease: "15s" }, [doing(["wait"])]);
    const proxy = await scene.tcpProxy();
    const worker = scene.worker({ server: proxy.url });
    await worker.saw("started");
    proxy.abandon();
    await worker.saw("connected", 2);
    worker.send("open");
    expect(await scene.finished(1)).toMatchObject({ acked: 1, expired: 0 });
  });

  for (const command of ["pause", "stop"])
    scenario(`a connection that dies after ${command} is replaced too`, async (scene) => {
      await scene.given({ lease: "600s" }, [doing(["wait"])]);
      const proxy = await scene.tcpProxy();
      const worker = scene.worker({ server: proxy.url, silenceMs });
      await worker.saw("started");
      worker.send(command);
      await until(async () => Object.keys(await scene.windows()).length === 0);
      proxy.abandon();
      worker.send("open");
      await scene.finished(1);
      await worker.send("stop").saw("stopped");
      expect(worker.all("unsettled")).toEqual([]);
    });

  for (const scheme of ["http", "https"])
    scenario(`a new ${scheme} connection that gets no answer is given up, and closed`, async (scene) => {
      await scene.given({}, [doing()]);
      const proxy = await scene.tcpProxy();
      proxy.swallowing = true;
      const server = proxy.url.replace("http", scheme);
      const worker = scene.worker({ server, silenceMs });
      const [{ reason }] = await Promise.all([publish(scene, worker, server), worker.saw("disconnected")]);
      expect(reason).toBeDefined();
      proxy.swallowing = false;
      if (scheme === "http") await scene.finished(1);
      await until(() => proxy.abandonedOpen === 0);
    });

  scenario("streams that die behind a proxy that lives are replaced", async (scene) => {
    await scene.given({ lease: "12s" }, [doing(["wait"])]);
    const proxy = await scene.callProxy();
    const worker = scene.worker({ server: proxy.url, silenceMs: 10_000 });
    await worker.saw("started");
    await until(() => proxy.count("Settle") > 0);
    proxy.mute("Pull", "Settle");
    await worker.saw("connected", 2);
    await scene.produce([doing(["sleep", 3000])]);
    await worker.saw("ended");
    worker.send("open");
    expect(await scene.finished(2)).toMatchObject({ acked: 2, expired: 0 });
  });

  scenario("an extension that gets no answer is sent again in time", async (scene) => {
    await scene.given({ lease: "6s" }, [doing(["sleep", 8000])]);
    const proxy = await scene.callProxy();
    proxy.fault = (method) =>
      method === "Settle" || (method === "Extend" && proxy.count("Extend", false) === 0) ? "silence" : undefined;
    scene.worker({ server: proxy.url });
    expect(await scene.finished(1)).toMatchObject({ acked: 1, expired: 0 });
    expect(proxy.count("Extend", false)).toBe(1);
  });

  scenario("a worker that has been busy for longer than silenceMs does not blame its connection", async (scene) => {
    await scene.given({}, [doing(["block", silenceMs + 2000]), doing(["sleep", 1000])]);
    const worker = scene.worker({ silenceMs, concurrency: 1 });
    await scene.finished(2);
    expect(worker.all("disconnected")).toEqual([]);
  });

  scenario("a publisher writes keys, headers, tombstones and schedules, and names what fails", async (scene) => {
    await scene.given();
    const [driver, { url }] = [scene.driver(), scene.server];
    const messages = [
      { key: "k", value: "v", headers: { h: "1" } },
      { key: "k", value: null },
      { value: "later", delayMs: 3_600_000 },
    ];
    expect(await publish(scene, driver, url, messages)).toMatchObject({ offsets: [0, 1, 2] });
    const tooLarge = [{ value: "small" }, { value: "x".repeat(2e6) }];
    expect((await publish(scene, driver, url, tooLarge, true)).reason).toMatch(/large|bytes/);
    const stored = await kafka.consume(scene.queue);
    expect(stored.map(({ key, value, headers }) => `${key} ${value} ${headers[0]?.[0]}`)).toEqual([
      "k v h",
      "k null undefined",
      "null later sublet-deliver-at",
    ]);
  });

  scenario("a publisher's connection that dies costs it one call at most", async (scene) => {
    await scene.given();
    const [driver, proxy] = [scene.driver(), await scene.tcpProxy()];
    expect(await publish(scene, driver, proxy.url)).toMatchObject({ offsets: [0] });
    proxy.abandon();
    await publish(scene, driver, proxy.url);
    expect(await publish(scene, driver, proxy.url)).toHaveProperty("offsets");
    await until(() => proxy.abandonedOpen === 0);
  });

  scenario("a publish whose connection dies under it fails, and is not sent twice", async (scene) => {
    await scene.given();
    const [driver, proxy] = [scene.driver(), await scene.tcpProxy()];
    await publish(scene, driver, proxy.url);
    proxy.onRequest = (bytes) => {
      if (bytes.includes("the last words")) proxy.abandon();
    };
    expect((await publish(scene, driver, proxy.url, [{ value: "the last words" }])).reason).toBeDefined();
    expect(await publish(scene, driver, proxy.url)).toMatchObject({ offsets: [1] });
  });

  for (const [how, fault] of [
    ["a GOAWAY", "left out"],
    ["a refused stream", { reset: constants.NGHTTP2_REFUSED_STREAM }],
  ] as const)
    scenario(`a publish that is turned away unread by ${how} is sent again`, async (scene) => {
      await scene.given();
      const [driver, proxy] = [scene.driver(), await scene.callProxy()];
      await publish(scene, driver, proxy.url);
      proxy.fault = (method) => (method === "Publish" && proxy.count(method, false) === 0 ? fault : undefined);
      expect(await publish(scene, driver, proxy.url)).toMatchObject({ offsets: [1] });
      expect([proxy.count("Publish", false), proxy.count("Publish")]).toEqual([1, 2]);
    });

  scenario("a publish that is closed with no answer and no error fails, and is not sent again", async (scene) => {
    await scene.given();
    const [driver, proxy] = [scene.driver(), await scene.callProxy()];
    proxy.fault = () => ({ reset: constants.NGHTTP2_NO_ERROR });
    expect((await publish(scene, driver, proxy.url)).reason).not.toMatch(/deadline|timed out/i);
    expect(proxy.count("Publish", false)).toBe(1);
  });

  scenario("a publish that a GOAWAY has accepted is not sent again when its connection is then cut", async (scene) => {
    const { calls, proxy, published } = await unansweredPublish(scene);
    calls.fault = () => undefined;
    const passed: Buffer[] = [];
    proxy.onResponse = (bytes) => void passed.push(bytes);
    calls.sendAway();
    await until(() => Buffer.concat(passed).includes(GOAWAY_HEADER));
    proxy.heal();
    expect((await published).reason).toBeDefined();
    expect(calls.count("Publish")).toBe(0);
  });

  scenario(
    "a slow call outlasts silenceMs while its connection lives, after a GOAWAY too, and ends once that dies",
    async (scene) => {
      const { calls, driver, proxy, published } = await unansweredPublish(scene);
      calls.sendAway();
      // A job stands in for a clock.
      await scene.produce([doing(["sleep", 2 * silenceMs])]);
      await scene.worker().saw("ended");
      expect(driver.all("published")).toEqual([]);
      proxy.abandon();
      expect((await published).reason).not.toMatch(/deadline/i);
    },
  );
});
