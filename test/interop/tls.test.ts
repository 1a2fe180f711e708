import { once } from "node:events";
import { copyFileSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { connect as connectTls } from "node:tls";
import { expect, onTestFinished, test } from "vitest";
import { connect, IdleReason, NackAction } from "../../src/worker/index.js";
import { authority } from "../support/certificates.js";
import { JavaClient, startJavaClient } from "../support/java-client.js";
import { sublet } from "../support/library.js";
import { singleBroker } from "../support/local-kafka.js";
import { freePort } from "../support/ports.js";
import { acker, idleBecause, ids } from "../support/puller.js";
import { scratchFile } from "../support/scratch.js";
import { launch } from "../support/serve.js";
import { brokers, kafka } from "../support/shared-kafka.js";
import { ROOT } from "../support/toolchains.js";
import { until } from "../support/until.js";

const TOKEN = "the-test-token";
const auth = { peerSecret: "the-peer-secret", tokens: [{ name: "t", secret: TOKEN, grants: ["admin:*"] }] };

test("replicas with TLS and client certificates forward to each other, and take a renewed certificate without a restart", async () => {
  const { ca, issue } = await authority();
  const [own, renewed, client] = await Promise.all(["first", "renewed", "client"].map(issue));
  const queue = await kafka.topicWith(20, { partitions: 2 });
  const settings = { brokers, auth, tls: { ...own, clientCa: ca }, queues: { [queue]: { topics: queue } } };
  const servers = await Promise.all([launch(settings), launch(settings)]);
  const server = `https://${servers[0].address}`;
  const tls = { ca: readFileSync(ca), cert: readFileSync(client.cert), key: readFileSync(client.key) };
  const host = connect({ server, token: TOKEN, tls });
  await until(
    async () =>
      new Set((await host.admin.getLag({ queue })).partitions.map(({ replica }) => replica || servers[0].address))
        .size === 2,
  );
  const worker = acker(host, { queue });
  await worker.got(20);
  await connect({ server, token: TOKEN, tls, httpVersion: "1.1" }).admin.listQueues({});
  await expect(connect({ server, token: TOKEN, tls: { ca: tls.ca } }).admin.listQueues({})).rejects.toThrow();
  const flags = [
    "--server",
    server,
    "--token-file",
    scratchFile("token", `${TOKEN}\n`),
    "--ca",
    ca,
    "--cert",
    client.cert,
    "--tls-key",
    client.key,
  ];
  expect(await sublet(["queues", ...flags])).toMatchObject({ code: 0 });

  copyFileSync(renewed.cert, own.cert);
  await servers[0].logged(/cannot be used, so the old ones stay/);
  copyFileSync(renewed.key, own.key);
  await servers[0].logged(/renewed TLS files are in use/);
  const socket = connectTls({ host: "127.0.0.1", port: Number(new URL(server).port), ...tls });
  await once(socket, "secureConnect");
  expect(socket.getPeerCertificate().subject.CN).toBe("renewed");
  socket.destroy();
  await kafka.fill(queue, 2);
  await worker.got(22);
});

test("real Kafka with TLS, client certificates, SASL and exactly the documented ACLs", {
  timeout: 400_000,
}, async () => {
  const { ca, issue } = await authority();
  const [own, client] = await Promise.all(["broker", "client"].map(issue));
  const [open, secure, controller] = await Promise.all([freePort(), freePort(), freePort()]);
  const jaas = (module: string, rest = "") => `org.apache.kafka.common.security.${module}LoginModule required ${rest};`;
  const { node } = await singleBroker({
    formatFlags: [
      "--add-scram",
      "SCRAM-SHA-512=[name=sublet,password=scram-password]",
      "--add-scram",
      "SCRAM-SHA-256=[name=stranger,password=scram-password]",
    ],
    properties: {
      "controller.quorum.voters": `1@127.0.0.1:${controller}`,
      listeners: `PLAINTEXT://127.0.0.1:${open},SASL_SSL://127.0.0.1:${secure},CONTROLLER://127.0.0.1:${controller}`,
      "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT",
      "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
      "super.users": "User:ANONYMOUS",
      "ssl.keystore.type": "PEM",
      "ssl.keystore.location": scratchFile("keystore.pem", `${readFileSync(own.key)}${readFileSync(own.cert)}`),
      "ssl.truststore.type": "PEM",
      "ssl.truststore.location": ca,
      "listener.name.sasl_ssl.ssl.client.auth": "required",
      "sasl.enabled.mechanisms": "SCRAM-SHA-512,SCRAM-SHA-256,PLAIN,OAUTHBEARER",
      "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": jaas("scram.Scram"),
      "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": jaas("scram.Scram"),
      "listener.name.sasl_ssl.plain.sasl.jaas.config": jaas("plain.Plain", 'user_sublet="plain-password"'),
      "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": jaas(
        "oauthbearer.OAuthBearer",
        'unsecuredLoginStringClaim_sub="broker"',
      ),
    },
  });
  const [java] = await Promise.all([startJavaClient(), node.start()]);
  onTestFinished(() => Promise.all([java.stop(), node.destroy()]).then(() => {}));
  const admin = new JavaClient(`127.0.0.1:${open}`, java.port);
  const rows = [
    ...readFileSync(join(ROOT, "docs/security.md"), "utf8").matchAll(
      /^\| (Topic|Group|TransactionalId) \| `(.+?)(\*?)` \| (.+?) \|/gm,
    ),
  ];
  const shouted = (word: string) => word.replace(/(?<=.)[A-Z]/g, "_$&");
  for (const [, type, name, star, operations] of rows) {
    for (const operation of operations.split(", "))
      await admin.call("allow", {
        user: "sublet",
        type: shouted(type),
        name,
        pattern: star ? "PREFIXED" : "LITERAL",
        operation: shouted(operation),
      });
  }
  for (const topic of ["orders", "emails", "private"]) await admin.createTopic({ topic });
  const start = (sasl: object, tls: unknown = { ca, ...client }) =>
    launch({ brokers: `127.0.0.1:${secure}`, kafka: { tls, sasl }, queues: { orders: { topics: "orders" } } });

  const scram = { mechanism: "scram-sha-512", username: "sublet", password: "scram-password" };
  const server = await (await start(scram)).ready();
  await admin.fill("orders", 1);
  const worker = acker(server, { queue: "orders" }, ({ topic }) => topic === "orders");
  await server.dispatch.nack({ leaseIds: ids(await worker.got(1)), action: NackAction.REJECT });
  await until(async () => (await server.admin.redrive({ queue: "orders", all: true })).count === 1n);
  await worker.got(2);
  await server.admin.peek({ queue: "orders" });
  for (const atomic of [false, true])
    expect((await server.dispatch.publish({ topic: "emails", messages: [{}], atomic })).results[0].error).toBe("");
  await expect(server.dispatch.publish({ topic: "private", messages: [{}] })).rejects.toThrow(
    `Kafka's ACLs do not let this user write to topic "private": it needs Write on Topic "private"`,
  );
  await until(async () => (await server.lag("orders")).totalLag === 0);
  expect(server.logs.filter(({ level }) => level === "error")).toEqual([]);
  await server.signal("SIGTERM");

  const part = (fields: object) => Buffer.from(JSON.stringify(fields)).toString("base64url");
  const token = `${part({ alg: "none" })}.${part({ sub: "sublet", iat: Math.floor(Date.now() / 1000) - 5, exp: Math.floor(Date.now() / 1000) + 900 })}.`;
  const issuer = createServer(({ headers }, response) =>
    response.end(
      JSON.stringify(headers.authorization === `Basic ${btoa("id:client-secret")}` ? { access_token: token } : {}),
    ),
  ).listen(0, "127.0.0.1");
  await once(issuer, "listening");
  onTestFinished(() => void issuer.close());
  for (const sasl of [
    { mechanism: "plain", username: "sublet", passwordFile: scratchFile("password", "plain-password\n") },
    { mechanism: "oauthbearer", tokenFile: scratchFile("token", token) },
    {
      mechanism: "oauthbearer",
      tokenUrl: `http://127.0.0.1:${(issuer.address() as AddressInfo).port}`,
      username: "id",
      password: "client-secret",
    },
  ]) {
    expect(await (await (await start(sasl)).ready()).signal("SIGTERM")).toBe(0);
  }

  for (const [refused, why] of [
    [await start({ ...scram, password: "wrong-password" }), "refused the credentials in kafka.sasl"],
    [await start({ ...scram, mechanism: "scram-sha-256", username: "stranger" }), "Kafka's ACLs do not let this user"],
    [await start(scram, true), "check kafka.tls"],
  ] as const) {
    expect(await idleBecause(refused, "orders", IdleReason.BLOCKED)).toContain(why);
    expect(JSON.stringify(refused.logs)).not.toContain("-password");
  }
});
