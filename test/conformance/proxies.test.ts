import { constants } from "node:http2";
import { expect } from "vitest";
import { authority } from "../support/certificates.js";
import { launch } from "../support/serve.js";
import { brokers, kafka } from "../support/shared-kafka.js";
import { until } from "../support/until.js";
import type { Fault } from "./support/call-proxy.js";
import { doing, scenarios, times } from "./support/scene.js";

const GRPC = { ":status": 200, "content-type": "application/grpc" };
const page = (status: number) => ({ headers: { ":status": status, "content-type": "text/html" }, body: "<h1>No</h1>" });
const grpcStatus = (code: number) => ({ "grpc-status": code, "grpc-message": "no%20route" });

/** What proxies answer while a route or a sign-in service is away. */
const TROUBLES: Record<string, Fault[]> = {
  "404": [page(404)],
  "other HTTP statuses": [401, 403, 400, 302, 200, 429, 502].map(page),
  "gRPC statuses": [12, 5, 7, 16, 3].map((code) => ({ headers: { ...GRPC, ...grpcStatus(code) } })),
  "gRPC statuses in trailers": [12, 5, 7, 16, 3].map((code) => ({ headers: GRPC, trailers: grpcStatus(code) })),
  "cut answers": [
    { headers: GRPC, body: Buffer.from([0, 0, 0, 0, 9, 1]) },
    { headers: GRPC, body: Buffer.from([0, 0, 0, 0, 2, 10, 99]) },
    { reset: constants.NGHTTP2_HTTP_1_1_REQUIRED },
    { reset: constants.NGHTTP2_REFUSED_STREAM },
  ],
};

scenarios((scenario) => {
  for (const [name, faults] of Object.entries(TROUBLES))
    scenario(`a proxy's trouble ends no worker, and loses no ack: ${name}`, async (scene) => {
      await scene.given({ lease: "600s" }, [doing(["wait"])]);
      const proxy = await scene.callProxy();
      const worker = scene.worker({ server: proxy.url });
      await worker.saw("started");
      // Each method meets each fault once, and the first of them twice.
      proxy.fault = (method) => [faults[0], ...faults][proxy.count(method, false)];
      proxy.cut();
      await worker.saw("disconnected");
      worker.send("open");
      await worker.saw("connected", 2);
      await scene.produce([doing()]);
      await scene.finished(2);
      expect([proxy.count("Pull", false), proxy.count("Ack", false) > 0]).toEqual([faults.length + 1, true]);
      expect([worker.all("fatal"), worker.all("unsettled")]).toEqual([[], []]);
    });

  scenario("a worker that starts while a proxy answers 404 waits for it", async (scene) => {
    await scene.given({}, [doing()]);
    const proxy = await scene.callProxy();
    proxy.fault = () => page(404);
    const worker = scene.worker({ server: proxy.url });
    await worker.saw("disconnected", 3);
    // Python's gRPC tells the status of most pages, but not of all.
    await until(() => worker.all("disconnected").some(({ reason }) => reason.includes("404")));
    for (const { reason } of worker.all("disconnected")) expect(reason).toContain("probably from a proxy");
    proxy.fault = () => undefined;
    await scene.finished(1);
  });

  scenario("verdicts share a Settle stream, and go as unary calls where that does not pass", async (scene) => {
    await scene.given();
    const proxy = await scene.callProxy();
    scene.worker({ server: proxy.url, concurrency: 100 });
    let count = 0;
    const needsUnaryAcks = async () => {
      const before = proxy.count("Ack");
      await scene.produce(times(100, doing()));
      count += 100;
      await scene.finished(count);
      return proxy.count("Ack") > before;
    };
    await until(async () => !(await needsUnaryAcks()));
    proxy.fault = (method) => (method === "Settle" ? page(501) : undefined);
    proxy.mute("Settle");
    expect(await needsUnaryAcks()).toBe(true);
    expect((await scene.lag()).outcomes).toMatchObject({ expired: 0 });
  });

  scenario("the releases of a pause count, though the worker resumes before they are answered", async (scene) => {
    await scene.given({ lease: "600s" }, times(5, doing(["wait"])));
    const proxy = await scene.callProxy();
    proxy.settleLagMs = 200;
    const worker = scene.worker({ server: proxy.url, concurrency: 1, prefetch: 4 });
    await worker.saw("started");
    for (let pauses = 1; pauses <= 5; pauses++) {
      await until(async () => (await scene.lag()).partitions[0].leased === 5);
      await worker.send("pause").saw("paused", pauses);
      await worker.send("resume").saw("connected", pauses + 1);
    }
    await worker.send("open").saw("ended");
    await worker.send("stop").saw("stopped");
    expect(worker.all("unsettled")).toEqual([]);
  });

  scenario("an unknown queue is fatal, through a proxy too", async (scene) => {
    const { url } = await scene.callProxy();
    const { reason } = await scene.worker({ server: url, queue: "nope" }).saw("fatal");
    expect(reason).toContain('there is no queue "nope"');
  });

  scenario(
    "a lease that the queue does not allow is fatal at the start, and not when maxLease falls later",
    async (scene) => {
      await scene.given({ maxLease: "60s" });
      expect((await scene.worker({ leaseMs: 61_000 }).saw("fatal")).reason).toContain("lease_duration");
      const proxy = await scene.callProxy();
      const worker = scene.worker({ server: proxy.url, leaseMs: 60_000 });
      await worker.saw("connected");
      await scene.change({ maxLease: "40s" });
      proxy.cut();
      await worker.saw("connected", 2);
    },
  );

  scenario("a worker whose queue is deleted ends, but only after its running job", async (scene) => {
    await scene.given({ lease: "600s" }, [doing(["wait"])]);
    const worker = scene.worker();
    await worker.saw("started");
    await scene.server.admin.deleteQueue({ queue: scene.queue });
    await worker.saw("disconnected");
    const fatal = await worker.send("open").saw("fatal");
    expect(fatal.reason).toContain("there is no queue");
    expect(worker.offsets("ended")).toEqual([0]);
  });

  scenario.alone(
    "the address, the token and the CA come from options or variables, and a refusal is fatal",
    async (scene) => {
      const { ca, issue } = await authority();
      const queue = await kafka.topicWith(1);
      const tokens = ["work", "view"].map((name) => ({ name, secret: `the-${name}-token`, grants: [`${name}:*`] }));
      const auth = { peerSecret: "the-peer-secret", tokens };
      const { address } = await launch({
        brokers,
        auth,
        tls: await issue("own"),
        queues: { [queue]: { topics: queue } },
      });
      const server = `https://${address}`;
      const variables = { SUBLET_SERVER: server, SUBLET_TOKEN: "the-work-token", SUBLET_CA: ca };
      await scene.driver(variables).send("work", { options: { queue } }).saw("ended");
      const worker = (token: string | undefined) => scene.worker({ server, queue, token, tls: { ca } });
      await worker("the-work-token").saw("connected");
      expect((await worker("the-view-token").saw("fatal")).reason).toContain("lacks the grant");
      expect((await worker("another").saw("fatal")).reason).toContain("the token is not known");
      expect((await worker(undefined).saw("fatal")).reason).toContain("needs a token");
    },
  );

  scenario.alone("a worker and a publisher show a client certificate, and trust no other CA", async (scene) => {
    const [{ ca, issue }, other] = await Promise.all([authority(), authority()]);
    const queue = await kafka.createTopic();
    const own = { ...(await issue("own")), clientCa: ca };
    const { address } = await launch({ brokers, tls: own, queues: { [queue]: { topics: queue } } });
    const [server, client] = [`https://${address}`, await issue("client")];
    const strangers = [{ ca }, { ...client, ca: other.ca }].map((tls) => scene.worker({ server, queue, tls }));
    const tls = { ...client, ca };
    const worker = scene.worker({ server, queue, tls });
    await worker.saw("connected");
    await worker
      .send("publish", { options: { server, tls }, topic: queue, messages: [{ value: "v" }], atomic: false })
      .saw("ended");
    for (const stranger of strangers) {
      await stranger.saw("disconnected", 2);
      expect(stranger.all("connected")).toEqual([]);
    }
  });
});
