import { once } from "node:events";
import { readdirSync } from "node:fs";
import { createServer, request as httpRequest } from "node:http";
import type { AddressInfo } from "node:net";
import type { DescMethod } from "@bufbuild/protobuf";
import { Code, ConnectError } from "@connectrpc/connect";
import { createAsyncIterable } from "@connectrpc/connect/protocol";
import { exportJWK, generateKeyPair, SignJWT, UnsecuredJWT } from "jose";
import { expect, onTestFinished, test } from "vitest";
import { Health } from "../../gen/grpc/health/v1/health_pb.js";
import { ServerReflection } from "../../gen/grpc/reflection/v1/reflection_pb.js";
import { ServerReflection as OldReflection } from "../../gen/grpc/reflection/v1alpha/reflection_pb.js";
import { PeerService } from "../../gen/sublet/peer/v1/peer_pb.js";
import { AdminService, connect, DispatchService, LeaseFailureReason } from "../../src/worker/index.js";
import { uniqueName } from "../support/java-client.js";
import { startWorker, sublet } from "../support/library.js";
import { ids, ms, Puller } from "../support/puller.js";
import { launch } from "../support/serve.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { eventually, until } from "../support/until.js";

const PEER_SECRET = "secret-of-peers";
const secretOf = (grant: string) => `secret-of-${grant}`;

async function guarded(extraGrants: string[] = []) {
  const [mine, other] = [await kafka.topicWith(50), await kafka.topicWith(5)];
  const grants = [
    ...["work", "view", "admin", "publish"].flatMap((action) => [`${action}:${mine}*`, `${action}:${other}`]),
    ...extraGrants,
  ];
  const auth = {
    peerSecret: PEER_SECRET,
    tokens: grants.map((grant) => ({ name: grant, secret: secretOf(grant), grants: [grant] })),
  };
  const owner = await serve(
    mine,
    {},
    { namespace: uniqueName(), auth, queues: { [mine]: { topics: mine }, [other]: { topics: other } } },
  );
  const as = (grant: string, server = owner) => connect({ server: server.url, token: secretOf(grant) });
  return { mine, other, owner, as };
}

/** "denied" also stands for a lease id that failed for want of a grant. */
async function attempt(url: string, token: string, method: DescMethod, request: object) {
  const { transport, close } = connect({ server: url, token });
  try {
    const answer =
      method.methodKind === "unary"
        ? (await transport.unary(method as never, undefined, undefined, undefined, request)).message
        : (
            await (
              await transport.stream(method as never, undefined, undefined, undefined, createAsyncIterable([request]))
            ).message[Symbol.asyncIterator]().next()
          ).value;
    return answer?.failures?.[0]?.reason === LeaseFailureReason.PERMISSION_DENIED ? "denied" : "allowed";
  } catch (thrown) {
    const { code, rawMessage } = ConnectError.from(thrown);
    return code === Code.Unauthenticated ? "unknown" : code === Code.PermissionDenied ? "denied" : rawMessage;
  } finally {
    close();
  }
}

test("every RPC and route, with every kind of caller, on the owner and through a replica that forwards", async () => {
  const { mine: queue, other, owner, as } = await guarded();
  const forwarder = await (await launch(owner.options)).ready();
  const leaseIds = ids(await new Puller(as(`work:${queue}*`), { queue, limit: 1n, leaseDuration: ms(600_000) }).got(1));
  const made = { queue: `${queue}-made`, config: { topics: [queue] } };
  const needs: Record<string, [action: string, request: object]> = {
    Pull: ["work", { queue, maxMessages: 1 }],
    Receive: ["work", { queue, maxMessages: 1 }],
    Ack: ["work", { leaseIds }],
    Nack: ["work", { leaseIds }],
    Extend: ["work", { leaseIds }],
    Settle: ["work", { settlement: { case: "ack", value: { leaseIds } } }],
    Publish: ["publish", { topic: queue, messages: [{}] }],
    ListQueues: ["token", {}],
    ...Object.fromEntries(
      ["GetLag", "WatchLag", "DescribeQueue", "Explain", "ListMessages"].map((name) => [name, ["view", { queue }]]),
    ),
    ...Object.fromEntries(
      ["Peek", "PauseQueue", "ResumeQueue", "ListDeadLetters"].map((name) => [name, ["admin", { queue }]]),
    ),
    ResolveMessage: ["admin", { queue, offset: 0n, action: 2 }],
    Seek: ["admin", { queue, target: { case: "earliest", value: true }, dryRun: true }],
    CreateQueue: ["admin", made],
    UpdateQueue: ["admin", { queue, updateMask: { paths: ["rate_limit"] } }],
    DeleteQueue: ["admin", made],
    Redrive: ["admin", { queue, all: true }],
    DiscardDeadLetters: ["admin", { queue, all: true }],
    ServerReflectionInfo: ["token", { messageRequest: { case: "listServices", value: "" } }],
    Check: ["nothing", {}],
    Watch: ["nothing", {}],
    Link: ["peer", { items: '[{"kind":"ping","workers":0}]' }],
  };
  const wrongAction: Record<string, string> = { work: "view", view: "work", admin: "view", publish: "admin" };
  const services = [DispatchService, AdminService, Health, ServerReflection, OldReflection, PeerService];

  for (const { url } of [owner, forwarder]) {
    for (const method of services.flatMap(({ methods }) => methods)) {
      const [action, request] = needs[method.name];
      const grants =
        action in wrongAction
          ? [`${wrongAction[action]}:${queue}*`, `${action}:${other}`, `${action}:${queue}*`]
          : [`admin:${queue}*`];
      const results = [];
      for (const token of ["", "bad-token", PEER_SECRET, ...grants.map(secretOf)])
        results.push(await attempt(url, token, method, request));
      const expected = {
        nothing: ["allowed", "allowed", "allowed", "allowed"],
        token: ["unknown", "unknown", "allowed", "allowed"],
        peer: ["unknown", "unknown", "a link must start with a hello", "denied"],
      }[action] ?? ["unknown", "unknown", "denied", "denied", "denied", "allowed"];
      expect([method.name, ...results]).toEqual([method.name, ...expected]);
    }

    const get = (path: string, grant?: string) =>
      fetch(url + path, { headers: grant ? { authorization: `Bearer ${secretOf(grant)}` } : {} });
    const files = readdirSync(new URL("../../dist/src/dashboard", import.meta.url)).filter(
      (name) => name !== "index.html",
    );
    for (const path of ["/", "/healthz", "/readyz", ...files.map((name) => `/dashboard/${name}`)])
      expect((await get(path)).status).toBe(200);
    const statuses = await Promise.all(
      [undefined, "bad", `work:${queue}*`, `view:${other}`].map(async (grant) => (await get("/metrics", grant)).status),
    );
    expect(statuses).toEqual([401, 401, 403, 200]);
    expect(await (await get("/metrics", `view:${other}`)).text()).not.toContain(queue);
    expect(JSON.stringify([owner.logs, forwarder.logs])).not.toContain("secret-of");
  }
  expect((await as(`view:${other}`).admin.listQueues({})).queues.map(({ name }) => name)).toEqual([other]);
  expect(
    owner.logs
      .filter(({ action }) => action === "PauseQueue")
      .map(({ caller, outcome }) => `${caller} ${outcome}`)
      .at(-1),
  ).toBe(`admin:${queue}* ok`);
  expect(
    (await sublet(["lag", other, "--server", owner.url], "", { SUBLET_TOKEN: secretOf(`view:${other}`) })).code,
  ).toBe(0);
});

test("a grant on a name reaches no other topic, group or payload", async () => {
  const { mine, other, owner, as } = await guarded(["publish:*", "admin:*"]);
  const { admin, dispatch } = as(`admin:${mine}*`);
  const denied = { code: Code.PermissionDenied };
  for (const [path, config] of Object.entries({
    topics: { topics: [other] },
    topic_pattern: { topics: [], topicPattern: "." },
    group: { group: "theirs" },
    dead_letter_topic: { deadLetterTopic: other },
  })) {
    await expect(admin.createQueue({ queue: `${mine}2`, config: { topics: [mine], ...config } })).rejects.toMatchObject(
      denied,
    );
    await expect(admin.updateQueue({ queue: mine, config, updateMask: { paths: [path] } })).rejects.toMatchObject(
      denied,
    );
  }
  await expect(admin.peek({ queue: mine, topic: other })).rejects.toMatchObject({ code: Code.NotFound });
  const control = `_${owner.options.namespace}.control`;
  await expect(as("publish:*").dispatch.publish({ topic: control, messages: [{}] })).rejects.toMatchObject(denied);
  await expect(
    as("admin:*").admin.createQueue({ queue: "x", config: { topics: [mine], deadLetterTopic: control } }),
  ).rejects.toThrow("own use");

  const [own] = await new Puller({ dispatch }, { queue: mine }).got(1);
  const [theirs] = await new Puller(as(`work:${other}`), { queue: other }).got(1);
  const { failures } = await dispatch.nack({ leaseIds: [theirs.id, own.id], delay: ms(600_000), error: "payload" });
  expect(failures).toMatchObject([{ leaseId: theirs.id, reason: LeaseFailureReason.PERMISSION_DENIED }]);
  const errorFor = async (action: string) =>
    (await as(`${action}:${mine}*`).admin.explain({ queue: mine })).partitions[0].blocker?.lastError;
  expect([await errorFor("admin"), await errorFor("view")]).toEqual(["payload", ""]);
});

const claims = (scope: string) => ({
  iss: "issuer",
  aud: "sublet",
  sub: "tester",
  scope,
  exp: Math.floor(Date.now() / 1000) + 600,
});
const canView = (url: string, queue: string, token: string) =>
  attempt(url, token, AdminService.method.getLag, { queue });

test("a JWT must be signed as configured, for us, and in date; its stream ends with it, and a worker goes on with the next", async () => {
  const [queue, secret] = [await kafka.createTopic(), "s".repeat(64)];
  const server = await serve(queue, {}, { auth: { jwt: { secret, issuer: "issuer", audience: "sublet" } } });
  const sign = (changes = {}, alg = "HS256", key = secret) =>
    new SignJWT({ ...claims(`openid admin:${queue}`), ...changes }).setProtectedHeader({ alg }).sign(Buffer.from(key));
  expect(await canView(server.url, queue, await sign())).toBe("allowed");
  const bad = [
    sign({ exp: 1 }),
    sign({ exp: undefined }),
    sign({ aud: "other" }),
    sign({ iss: "other" }),
    sign({}, "HS512"),
    sign({}, "HS256", "t".repeat(64)),
    new UnsecuredJWT(claims("admin:*")).encode(),
  ];
  for (const token of bad) expect(await canView(server.url, queue, await token)).toBe("unknown");

  const brief = () => sign({ exp: Math.floor(Date.now() / 1000) + 4 });
  const worker = startWorker({ server: server.url, queue, token: brief }, () => {});
  expect((await once(worker, "disconnected"))[0].error).toMatchObject({
    code: Code.Unauthenticated,
    rawMessage: "the token has expired",
  });
  await kafka.fill(queue, 1);
  await until(() => worker.status().counts.ack === 1);
});

test("a rotated key works, cached keys outlive their server, and nothing gets in unverified", async () => {
  const queue = await kafka.createTopic();
  const keys = await Promise.all(
    ["old", "new", "unpublished"].map(async (kid) => {
      const { publicKey, privateKey } = await generateKeyPair("ES256");
      return {
        jwk: { ...(await exportJWK(publicKey)), kid },
        token: await new SignJWT(claims(`view:${queue}`)).setProtectedHeader({ alg: "ES256", kid }).sign(privateKey),
      };
    }),
  );
  let published = keys[0].jwk;
  const keyServer = createServer((_, response) => response.end(JSON.stringify({ keys: [published] }))).listen(
    0,
    "127.0.0.1",
  );
  await once(keyServer, "listening");
  onTestFinished(() => void keyServer.close());
  const jwksUrl = `http://127.0.0.1:${(keyServer.address() as AddressInfo).port}/keys`;
  const { url } = await serve(queue, {}, { auth: { jwt: { jwksUrl, issuer: "issuer", audience: "sublet" } } });
  expect(await canView(url, queue, keys[0].token)).toBe("allowed");
  const confused = await new SignJWT(claims("admin:*"))
    .setProtectedHeader({ alg: "HS256", kid: "old" })
    .sign(Buffer.from(JSON.stringify(published)));
  expect(await canView(url, queue, confused)).toBe("unknown");

  published = keys[1].jwk;
  await until(async () => (await canView(url, queue, keys[1].token)) === "allowed");
  expect(await canView(url, queue, keys[0].token)).toBe("unknown");
  keyServer.close().closeAllConnections();
  await eventually(async () =>
    expect(await canView(url, queue, keys[2].token)).toContain("the key server cannot be read"),
  );
  expect(await canView(url, queue, keys[1].token)).toBe("allowed");
});

test("another site's page cannot drive a local server, directly or by a rebound name", async () => {
  const server = await serve(await kafka.createTopic(), {}, { allowedHosts: "sublet.example" });
  const status = async (headers: object) => {
    const request = httpRequest(`${server.url}/sublet.v1.AdminService/ListQueues`, {
      method: "POST",
      headers: { "content-type": "application/json", ...headers },
    });
    return (await once(request.end("{}"), "response"))[0].resume().statusCode;
  };
  const rebound = { host: "evil.example:7468", origin: "http://evil.example:7468" };
  for (const headers of [{ origin: "https://evil.example" }, { origin: "null" }, rebound, { host: rebound.host }])
    expect(await status(headers)).toBe(403);
  expect(await status({ "content-type": "text/plain" })).toBe(415);
  for (const headers of [{}, { origin: server.url }, { host: "localhost:1" }, { host: "sublet.example" }])
    expect(await status(headers)).toBe(200);
});
