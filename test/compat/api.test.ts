import { readFileSync } from "node:fs";
import type { DescService } from "@bufbuild/protobuf";
import { createClient, type Interceptor } from "@connectrpc/connect";
import { createConnectTransport, createGrpcTransport, createGrpcWebTransport } from "@connectrpc/connect-node";
import { beforeAll, describe, expect, test } from "vitest";
import { uniqueName } from "../support/java-client.js";
import { acker, ms, offsets, text } from "../support/puller.js";
import { type Build, built, CURRENT, RELEASES } from "../support/release.js";
import type { ServerProcess } from "../support/server-process.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { ROOT, run } from "../support/toolchains.js";
import { eventually, range, until } from "../support/until.js";

const TRANSPORTS = {
  gRPC: createGrpcTransport,
  "gRPC-Web": (options) => createGrpcWebTransport({ ...options, httpVersion: "2" }),
  "Connect with JSON": (options) => createConnectTransport({ ...options, httpVersion: "2", useBinaryFormat: false }),
} satisfies Record<string, typeof createGrpcTransport>;

/**
 * Options that the first release left unset. Java's name what protoc chose without them. Go's generator needed a
 * package from its user, which still wins over this one.
 */
const HARMLESS = [
  /"go_package" changed from "" to /,
  /"java_package" changed from "" to "sublet\.v1"/,
  /admin\.proto.*"java_outer_classname" changed from "" to "Admin"/,
  /dispatch\.proto.*"java_outer_classname" changed from "" to "Dispatch"/,
];

async function* streamOf<T>(...items: T[]) {
  yield* items;
}

async function firstOf<T>(open: (options: { signal: AbortSignal }) => AsyncIterable<T>) {
  const abort = new AbortController();
  const { value } = await open(abort)[Symbol.asyncIterator]().next();
  abort.abort();
  return value as T;
}

/** Each sample's name, type and labels, less the labels' values that depend on the queue or on a bucket's bounds. */
async function seriesOf(server: ServerProcess) {
  const lines = (await (await fetch(`${server.url}/metrics`)).text()).split("\n");
  const samples = lines
    .filter((line) => /^\w/.test(line))
    .map((line) => line.replace(/ \S+$/, "").replace(/\b(queue|topic|partition|le)="[^"]*"/g, "$1"));
  return [...new Set([...lines.filter((line) => line.startsWith("# TYPE")), ...samples])];
}

describe.each(RELEASES)("the API of $version", (named) => {
  let release: Build;
  beforeAll(async () => {
    release = await built(named);
  });

  test("buf finds no breaking change to its protos", async () => {
    const args = ["--no-install", "buf", "breaking", "proto", "--against", release.path("proto")];
    const result = await run("npx", args, { cwd: ROOT }).catch((error) => error);
    const findings = result.stdout.split("\n").filter(Boolean);
    expect(result.code ?? 0, result.stderr).toBe(findings.length > 0 ? 100 : 0);
    expect(findings.filter((line) => !HARMLESS.some((words) => words.test(line)))).toEqual([]);
  });

  test.each(Object.entries(TRANSPORTS))("its generated clients call every RPC over %s", async (_, createTransport) => {
    const queue = await kafka.createTopic();
    const server = await serve(queue, { lease: "10m" }, { namespace: uniqueName() });
    const called = new Set<string>();
    const note: Interceptor = (next) => (request) => {
      called.add(`${request.service.typeName}/${request.method.name}`);
      return next(request);
    };
    const transport = createTransport({ baseUrl: server.url, interceptors: [note] });
    const pb = await release.library();
    const dispatch = createClient(pb.DispatchService, transport);
    const admin = createClient(pb.AdminService, transport);

    const messages = range(8).map((index) => ({
      key: Buffer.from(`k${index}`),
      value: Buffer.from(`v${index}`),
      headers: [{ key: "h", value: Buffer.from("x") }],
      partition: 0,
      timestampMs: BigInt(Date.now()),
    }));
    const { results } = await dispatch.publish({ topic: queue, messages, atomic: true });
    expect(results).toMatchObject(range(8).map((index) => ({ partition: 0, offset: BigInt(index), error: "" })));

    const request = { queue, workerId: "old", leaseDuration: ms(300_000) };
    const leases = [];
    for await (const response of dispatch.pull({ ...request, limit: 7n })) leases.push(...response.leases);
    leases.push(await until(async () => (await dispatch.receive({ ...request, wait: ms(1000) })).leases[0]));
    expect(offsets(leases)).toEqual(range(8));
    for (const [index, { key, value, headers, ...lease }] of leases.entries()) {
      expect([key, value, headers[0].value].map(text)).toEqual([`k${index}`, `v${index}`, "x"]);
      expect(lease).toMatchObject({ topic: queue, attempt: 1, timestampMs: messages[index].timestampMs });
    }

    const [held, acked, settled, delayed, skipped, ...rejected] = leases.map(({ id }) => id);
    for (const { failures } of [
      await dispatch.extend({ leaseIds: [held], leaseDuration: ms(600_000) }),
      await dispatch.nack({ leaseIds: [delayed], action: pb.NackAction.RETRY, delay: ms(3_600_000), error: "later" }),
      await dispatch.nack({ leaseIds: rejected, action: pb.NackAction.REJECT, error: "bad" }),
    ])
      expect(failures).toEqual([]);
    expect((await dispatch.ack({ leaseIds: [acked, "nonsense"], waitForCommit: true })).failures).toMatchObject([
      { leaseId: "nonsense", reason: pb.LeaseFailureReason.INVALID_ID },
    ]);
    const settlement = { case: "ack" as const, value: { leaseIds: [settled] } };
    const answers = [];
    for await (const answer of dispatch.settle(streamOf({ requestId: 7n, settlement }))) answers.push(answer);
    expect(answers).toMatchObject([{ requestId: 7n, failures: [] }]);
    await admin.resolveMessage({ queue, offset: leases[4].offset, action: pb.Resolution.SKIP });
    expect((await dispatch.extend({ leaseIds: [skipped] })).failures).toMatchObject([
      { reason: pb.LeaseFailureReason.FINISHED },
    ]);

    const lag = {
      partitions: [{ topic: queue, committedOffset: 0n, leased: 1n, delayed: 1n, replica: server.address }],
      outcomes: { acked: 2n, nacked: 4n, deadLettered: 3n, skipped: 1n },
    };
    await eventually(async () => expect(await admin.getLag({ queue })).toMatchObject(lag));
    expect(await firstOf((options) => admin.watchLag({ queue, interval: ms(100) }, options))).toMatchObject(lag);
    expect(await admin.explain({ queue })).toMatchObject({
      partitions: [{ cause: pb.Cause.MESSAGE_HELD, blocker: { offset: 0n, workerId: "old" } }],
    });
    expect(await admin.listMessages({ queue, state: pb.MessageState.DELAYED })).toMatchObject({
      messages: [{ offset: 3n, attempts: 1, lastError: "later" }],
    });
    const { records } = await admin.peek({ queue, offset: 1n, limit: 2 });
    expect(records.map(({ value }) => text(value))).toEqual(["v1", "v2"]);

    await admin.pauseQueue({ queue });
    expect(await admin.listQueues({})).toMatchObject({ queues: [{ name: queue, topics: [queue], paused: true }] });
    expect(await dispatch.receive({ queue, wait: ms(0) })).toMatchObject({ idleReason: pb.IdleReason.PAUSED });
    await admin.resumeQueue({ queue });
    expect(await admin.describeQueue({ queue })).toMatchObject({
      queue: { paused: false },
      config: { lease: { seconds: 600n }, deadLetterTopic: `${queue}.dlq` },
      fromFile: true,
      replicas: [{ address: server.address }],
    });
    expect(await admin.seek({ queue, target: { case: "latest", value: true } })).toMatchObject({
      partitions: [{ previousOffset: 0n, replayed: 0n, error: "" }],
    });

    const { deadLetters } = await admin.listDeadLetters({ queue });
    expect(deadLetters).toMatchObject([5n, 6n, 7n].map((offset) => ({ record: { offset }, error: "bad" })));
    expect(await admin.discardDeadLetters({ queue, ids: [deadLetters[0].id] })).toMatchObject({ count: 1n });
    expect(await admin.redrive({ queue, all: true })).toMatchObject({ count: 2n, more: false });
    const redriven = await acker({ dispatch }, { queue }).got(2);
    expect(redriven.map(({ value }) => text(value))).toEqual(["v6", "v7"]);

    const made = uniqueName();
    expect(await admin.createQueue({ queue: made, config: { topics: [queue], ordering: "key" } })).toMatchObject({
      config: { ordering: "key", maxAttempts: 5 },
    });
    const change = { queue: made, config: { rateLimit: 2.5 }, updateMask: { paths: ["rate_limit"] } };
    expect(await admin.updateQueue(change)).toMatchObject({ config: { ordering: "key", rateLimit: 2.5 } });
    await admin.deleteQueue({ queue: made });
    await expect(admin.getLag({ queue: made })).rejects.toThrow("[not_found]");

    const { Health, HealthCheckResponse_ServingStatus: Status } = await release.module(
      "gen/grpc/health/v1/health_pb.js",
    );
    const health = createClient(Health as typeof import("../../gen/grpc/health/v1/health_pb.js").Health, transport);
    await eventually(async () => expect(await health.check({})).toMatchObject({ status: Status.SERVING }));
    expect(await firstOf((options) => health.watch({}, options))).toMatchObject({ status: Status.SERVING });

    const services: DescService[] = [pb.DispatchService, pb.AdminService, Health];
    for (const version of ["v1", "v1alpha"]) {
      const { ServerReflection }: typeof import("../../gen/grpc/reflection/v1/reflection_pb.js") = await release.module(
        `gen/grpc/reflection/${version}/reflection_pb.js`,
      );
      const question = streamOf({ messageRequest: { case: "listServices" as const, value: "" } });
      const reflection = createClient(ServerReflection, transport);
      const { messageResponse } = await firstOf((options) => reflection.serverReflectionInfo(question, options));
      expect(messageResponse.value).toMatchObject({
        service: expect.arrayContaining([expect.objectContaining({ name: pb.DispatchService.typeName })]),
      });
      services.push(ServerReflection);
    }

    const all = services.flatMap(({ typeName, methods }) => methods.map(({ name }) => `${typeName}/${name}`));
    expect([...called].sort()).toEqual(all.sort());
  });

  test("its HTTP routes answer as they did, and its metrics keep their names, types and labels", async () => {
    const [old, now] = await Promise.all(
      [release, CURRENT].map(async ({ cli }) => serve(await kafka.topicWith(1), {}, { cli })),
    );
    const documented = readFileSync(release.path("docs/api.md"), "utf8").matchAll(/^\| `(\/\w*)`/gm);
    const routes = [...documented].map(([, route]) => route);
    expect(routes).toContain("/metrics");
    for (const route of routes) {
      const [before, after] = await Promise.all(
        [old, now].map(async ({ url }) => {
          const response = await fetch(url + route);
          await response.arrayBuffer();
          return { route, status: response.status, type: response.headers.get("content-type") };
        }),
      );
      expect(after).toEqual({ ...before, status: 200 });
    }

    const [before, after] = await Promise.all([old, now].map(seriesOf));
    expect(before).toContain("sublet_lag{queue,topic,partition}");
    expect(before.filter((series) => !after.includes(series))).toEqual([]);
  });
});
