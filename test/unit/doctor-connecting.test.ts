import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer as createHttpServer } from "node:http";
import { type AddressInfo, createServer, type Server, type Socket } from "node:net";
import { join } from "node:path";
import { createServer as createTlsServer, type TlsOptions } from "node:tls";
import { expect, onTestFinished, test, vi } from "vitest";
import { authority } from "../support/certificates.js";
import { doctor, faultsOf } from "../support/doctor.js";
import { Api, int16, int32 } from "../support/kafka-proxy.js";
import { freePort } from "../support/ports.js";
import { scratchFile, scratchFolder } from "../support/scratch.js";
import { run, systemTool } from "../support/toolchains.js";

// What real Kafka cannot be made to do. test/faults/doctor.test.ts has the rest.

const sasl = { mechanism: "plain", username: "someone", password: "the-password" };

async function listen(server: Server) {
  const sockets: Socket[] = [];
  server.on("connection", (socket: Socket) => sockets.push(socket.on("error", () => {})));
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return (server.address() as AddressInfo).port;
}

const local = (port: number) => `127.0.0.1:${port}`;

async function faults(brokers: string | string[], kafka: object = {}) {
  const findings = await doctor({ kafka: { brokers, ...kafka } });
  return faultsOf(findings.filter(({ check }) => ["reach", "tls", "sign-in", "advertised"].includes(check)));
}

const string = (text: string) => Buffer.concat([int16(Buffer.byteLength(text)), Buffer.from(text)]);
const array = (items: Buffer[][]) => Buffer.concat([int32(items.length), ...items.flat()]);

/** Answers ApiVersions and Metadata v4 with no topics, and keeps all that it is sent. */
function fakeBroker(clusterId: string, advertised: (own: number) => number[], received: Buffer[] = []) {
  return (socket: Socket) =>
    socket.on("data", (bytes: Buffer) => {
      received.push(bytes);
      const api = bytes.readInt16BE(4);
      if (api !== Api.ApiVersions && api !== Api.Metadata) return void socket.destroy();
      const brokers = advertised(socket.localPort ?? 0).map((port, id) => [
        int32(id),
        string("127.0.0.1"),
        int32(port),
        string(""),
      ]);
      const body = Buffer.concat([
        bytes.subarray(8, 12),
        ...(api === Api.ApiVersions
          ? [int16(0), array([[Api.Metadata, 4, 4].map(int16)])]
          : [int32(0), array(brokers), string(clusterId), int32(0), array([])]),
      ]);
      socket.write(Buffer.concat([int32(body.length), body]));
    });
}

test("a name that does not resolve and a closed port are told apart, and nothing else is called ok", async () => {
  // No resolver is asked about a label that is this long.
  const brokers = [`${"x".repeat(64)}.invalid:9092`, local(await freePort())];
  const findings = await doctor({ kafka: { brokers } });
  expect(faultsOf(findings)).toEqual([
    expect.stringMatching(/^problem reach .* cannot be looked up/),
    expect.stringMatching(/^problem reach .* refused/),
  ]);
  expect(findings.slice(2).map(({ status }) => status)).toEqual(Array(8).fill("unchecked"));
});

test.each([undefined, true])("a port that is not Kafka is named for what it does, with tls: %s", async (tls) => {
  const ports = {
    "is not Kafka": await listen(createHttpServer()),
    "is not Kafka.": await listen(createServer((socket) => socket.write("SSH-2.0-OpenSSH\r\n"))),
    "closes them": await listen(createServer((socket) => socket.destroy())),
  };
  for (const [text, port] of Object.entries(ports))
    expect(await faults(local(port), { tls })).toEqual([expect.stringContaining(text)]);
});

test.each([undefined, true])("100 silent addresses are given up on together, with tls: %s", async (tls) => {
  const ports = await Promise.all(Array.from({ length: 100 }, () => listen(createServer())));
  const startedAtMs = performance.now();
  expect(await faults(ports.map(local), { tls, requestTimeout: "1s" })).toEqual(
    ports.map(() => expect.stringContaining("stays silent")),
  );
  // One after another, they would take 200 s.
  expect(performance.now() - startedAtMs).toBeLessThan(60_000);
});

test("an expired certificate is dated over a connection that carries no credentials", async () => {
  const folder = scratchFolder();
  const { ca, issue } = await authority(folder);
  const [own, client] = [await issue("broker"), await issue("client")];
  const [openssl, request] = [await systemTool("openssl"), join(folder, "request.pem")];
  await run(openssl, ["req", "-new", "-key", own.key, "-subj", "/CN=broker", "-out", request]);
  const { stdout: cert } = await run(openssl, [
    "x509",
    "-req",
    "-in",
    request,
    "-CA",
    ca,
    "-CAkey",
    join(folder, "ca.key"),
    "-days",
    "-1",
  ]);
  const [received, shown]: [Buffer[], unknown[]] = [[], []];
  const server = createTlsServer({ cert, key: readFileSync(own.key), requestCert: true, rejectUnauthorized: false });
  server.on("secureConnection", (socket) => {
    // Node checks a server once the handshake is over, so only a connection that goes on to talk counts.
    socket.on("error", () => {}).once("data", () => shown.push(socket.getPeerCertificate().subject));
    fakeBroker("a", (port) => [port], received)(socket);
  });
  const address = local(await listen(server));
  expect(await faults(address, { tls: { ca, ...client }, sasl })).toEqual([
    expect.stringMatching(/CN=broker expired on .* The broker's certificate is not valid today/),
  ]);
  expect(shown).toEqual([undefined]);
  expect(received.map((bytes) => bytes.readInt16BE(4))).toEqual([Api.ApiVersions]);

  writeFileSync(own.cert, cert);
  expect(await faults(local(await freePort()), { tls: { ca, ...own } })).toContainEqual(
    expect.stringMatching(/^problem tls .* The client certificate is not valid today/),
  );
});

test("settings that ask for TLS never sign in to a port that has none", async () => {
  const received: Buffer[] = [];
  const port = await listen(createServer(fakeBroker("a", (own) => [own], received)));
  expect(await faults(local(port), { tls: true, sasl })).toEqual([expect.stringContaining("Kafka without it")]);
  const clear = received.filter((bytes) => bytes[0] === 0);
  expect(clear.map((bytes) => bytes.readInt16BE(4))).toEqual([Api.ApiVersions]);
});

test("addresses that lead to another cluster, to one broker twice or nowhere are problems", async () => {
  const start = (clusterId: string, advertised: (own: number) => number[]) =>
    listen(createServer(fakeBroker(clusterId, advertised)));
  const [a, b] = [await start("a", (own) => [own]), await start("b", (own) => [own])];
  expect(await faults(local(a))).toEqual([]);
  expect(await faults([local(a), local(b)])).toEqual([expect.stringMatching(/^problem reach .* different clusters/)]);
  expect(await faults(local(await start("c", () => [a])))).toEqual([
    expect.stringMatching(/^problem advertised .* another cluster/),
  ]);
  expect(await faults(local(await start("c", (own) => [own, own])))).toEqual(
    Array(2).fill(expect.stringContaining("shared by brokers 0 and 1")),
  );
  expect(await faults(local(await start("c", () => [70_000])))).toEqual([
    expect.stringMatching(/^problem advertised \| broker 0 at 127.0.0.1:70000/),
  ]);
  expect(await faults(local(await start("c", () => [])))).toEqual([expect.stringContaining("lists no brokers")]);
});

/** A broker with TLS, from a CA of its own. */
async function secureBroker(options: TlsOptions = {}) {
  const { ca, issue } = await authority();
  const { cert, key } = await issue("broker");
  const server = createTlsServer({ cert: readFileSync(cert), key: readFileSync(key), ...options }, (socket) =>
    fakeBroker("a", (own) => [own])(socket.on("error", () => {})),
  );
  return { ca, address: local(await listen(server)) };
}

test("a minVersion that the broker lacks is named, and so is a client's file that gives it", async () => {
  const { ca, address } = await secureBroker({ maxVersion: "TLSv1.2" });
  expect(await faults(address, { tls: { ca, minVersion: "TLSv1.3" } })).toEqual([
    expect.stringMatching(/^problem tls .* \| Set kafka.tls.minVersion: TLSv1.2/),
  ]);
  expect(await faults(address, { tls: { ca, minVersion: "TLSv1.2" } })).toEqual([]);
  const config = scratchFile("client.properties", "security.protocol=SSL\nssl.enabled.protocols=TLSv1.3\n");
  expect(await faults(address, { config })).toEqual([
    expect.stringMatching(`The client's file ${config} gives kafka.tls .* kafka.tls.minVersion`),
  ]);
  expect((await faults(local(await freePort()), { config }))[0]).not.toContain("client's file");
});

test("with a trust store, the cure adds the CA to it, and its command works", async () => {
  const [{ ca, address }, other, cwd] = [await secureBroker(), await authority(), scratchFolder()];
  const [truststore, truststorePassword] = [join(cwd, "trust store.p12"), "the-password"];
  const quiet = `-storepass ${truststorePassword} -noprompt`;
  const shell = (command: string) => run("bash", ["-c", `${command} ${quiet}`], { cwd });
  await shell(`keytool -importcert -alias other -file '${other.ca}' -keystore '${truststore}' -storetype PKCS12`);
  const tls = { truststore, truststorePassword };
  const [fault] = await faults(address, { tls });
  expect(fault).toMatch(/to the store in kafka.tls.truststore.* \| keytool -importcert/);
  writeFileSync(join(cwd, "ca.pem"), readFileSync(ca));
  await shell(fault.slice(fault.indexOf("keytool")));
  expect(await faults(address, { tls })).toEqual([]);
  expect(await faults(address, { tls: { truststore: other.ca } })).toEqual([
    expect.stringMatching(/kafka.tls.truststore, after the PEM that it has.$/),
  ]);
});

test("with a key store, the cure changes it, and a store that is PEM text is not printed", async () => {
  const { ca, address } = await secureBroker({ requestCert: true });
  const { cert, key } = await (await authority()).issue("stranger");
  const [keystore, keystorePassword] = [join(scratchFolder(), "key.p12"), "the-password"];
  const output = ["-out", keystore, "-passout", `pass:${keystorePassword}`];
  await run(await systemTool("openssl"), ["pkcs12", "-export", "-in", cert, "-inkey", key, ...output]);
  expect(await faults(address, { tls: { ca, keystore, keystorePassword } })).toEqual([
    expect.stringMatching(`the key in kafka.tls.keystore .* keytool -importcert .* -keystore ${keystore} `),
  ]);
  const [fault] = await faults(address, { tls: { ca, keystore: `${readFileSync(key)}${readFileSync(cert)}` } });
  expect(fault).toContain("the key in kafka.tls.keystore");
  expect(fault).not.toContain("BEGIN");
});

test("a token that never came is blamed on its source, and not on Kafka", async () => {
  const { ca, address } = await secureBroker();
  const notFound = `http://${local(await listen(createHttpServer((_, response) => response.writeHead(404).end())))}`;
  const silent = `http://${local(await listen(createServer()))}`;
  const absent = join(scratchFolder(), "absent");
  const variables = {
    AWS_ACCESS_KEY_ID: "AKIAEXAMPLE",
    AWS_SECRET_ACCESS_KEY: "not-a-secret",
    AWS_EC2_METADATA_DISABLED: "true",
    AWS_ENDPOINT_URL: notFound,
    AWS_CONFIG_FILE: absent,
    AWS_SHARED_CREDENTIALS_FILE: absent,
  };
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
  onTestFinished(() => void vi.unstubAllEnvs());
  const oauth = { ...sasl, mechanism: "oauthbearer" };
  const cases: [object, RegExp][] = [
    [{ sasl: { ...oauth, tokenUrl: notFound } }, /HTTP 404.* The token URL gave no token, .* kafka.sasl.tokenUrl is/],
    [{ sasl: { ...oauth, tokenUrl: silent }, requestTimeout: "3s" }, /no answer in 3 s .* The token URL gave no token/],
    [
      { sasl: { mechanism: "aws-msk-iam", region: "us-east-1", profile: "absent" } },
      /AWS gave no credentials, .* Correct kafka.sasl.profile/,
    ],
  ];
  for (const [kafka, expected] of cases)
    expect(await faults(address, { tls: { ca }, ...kafka })).toEqual([expect.stringMatching(expected)]);
});
