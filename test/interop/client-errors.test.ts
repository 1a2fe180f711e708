import { createPrivateKey, X509Certificate } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { serverUrl } from "../../src/wire/connection.js";
import { type ConnectionOptions, connect } from "../../src/worker/index.js";
import { authority } from "../support/certificates.js";
import { shell } from "../support/fresh-clone.js";
import { background, sublet } from "../support/library.js";
import { scratchFile, scratchFolder } from "../support/scratch.js";
import { launch } from "../support/serve.js";
import { CLI } from "../support/server-process.js";
import { brokers } from "../support/shared-kafka.js";
import { until } from "../support/until.js";

const TOKEN = "the-test-token";
const auth = { tokens: [{ name: "t", secret: TOKEN, grants: ["admin:*"] }] };
const read = (path: string) => readFileSync(path, "utf8");

test("each way of missing the server gets a sentence, in the library and in the commands", async () => {
  const [{ ca, issue }, other] = await Promise.all([authority(), authority()]);
  const [own, stranger] = await Promise.all([issue("server"), other.issue("stranger")]);
  const { stdout: old } = await shell(
    `openssl req -new -key ${own.key} -subj /CN=old | openssl x509 -req -CA ${ca} -CAkey ${ca.replace(/pem$/, "key")} -set_serial 1 -days -1 -extfile <(echo subjectAltName=IP:127.0.0.1)`,
    scratchFolder(),
  );
  const [plain, secure, expired] = (
    await Promise.all(
      [{}, { tls: { ...own, clientCa: ca } }, { tls: { ...own, cert: scratchFile("old.pem", old) } }].map((settings) =>
        launch({ brokers, ...settings }),
      ),
    )
  ).map(({ address }) => address);
  const web = createServer((_, response) => response.end("hello")).listen(0, "127.0.0.1");
  await once(web, "listening");
  onTestFinished(() => void web.close());

  const trusting = { ca: read(ca) };
  const cases: [string, ConnectionOptions["tls"], string | RegExp][] = [
    [`https://${plain}`, {}, `does not use TLS. Write the server as http://${plain}`],
    [secure, {}, `If the server uses TLS, write it as https://${secure}`],
    [`https://${secure}`, {}, "a CA that is not trusted here"],
    [`https://${secure}`, { ca: read(other.ca) }, "does not come from the CA that was given"],
    [`https://${secure}`, { ca: new X509Certificate(read(ca)).raw }, "the CA that was given is not PEM"],
    [`https://${secure.replace("127.0.0.1", "localhost")}`, trusting, 'is for "127.0.0.1", not for localhost'],
    [`https://${expired}`, trusting, "has expired. Renew it"],
    [`https://${secure}`, trusting, "a client certificate"],
    [`https://${secure}`, { ...trusting, cert: read(stranger.cert), key: read(stranger.key) }, "refused the client's"],
    [`https://${secure}`, { ...trusting, cert: read(own.cert), key: read(stranger.key) }, "does not belong"],
    [`https://${secure}`, { ...trusting, cert: read(own.cert), key: Buffer.from("x") }, "cannot be read"],
    [brokers, {}, "Kafka's"],
    [`https://${brokers}`, {}, "Kafka's"],
    [String((web.address() as AddressInfo).port), {}, /another kind of server|is not Sublet/],
  ];
  for (const [server, tls, sentence] of cases)
    for (const httpVersion of ["2", "1.1"] as const)
      await expect(connect({ server, tls, httpVersion }).admin.listQueues({}), server).rejects.toThrow(sentence);

  const server = `https://${plain}`;
  const sentence = `this port does not use TLS. Write the server as http://${plain}`;
  for (const command of [["queues"], ["publish", "t", "a"]])
    expect(await sublet([...command, "--server", server])).toEqual({
      code: 1,
      stdout: "",
      stderr: `sublet: cannot reach ${server}: ${sentence}\n`,
    });
  const worker = background(process.execPath, [CLI, "work", "q", "--server", server, "--", "true"]);
  expect(await until(() => worker.errors[0])).toBe(`sublet: not connected, and trying again: ${sentence}`);
});

test("the commands take certificates, keys and tokens in any usual form, and name a file that is none", async () => {
  const { ca, issue } = await authority();
  const [own, client] = await Promise.all(["server", "client"].map(issue));
  const { address } = await launch({ brokers, auth, tls: { ...own, clientCa: ca } });
  const clean = { ca, cert: client.cert, "tls-key": client.key, "token-file": scratchFile("token", `\ufeff${TOKEN}`) };
  const queues = (changes: Partial<typeof clean>) => {
    const flags = Object.entries({ ...clean, ...changes }).flatMap(([name, path]) => (path ? [`--${name}`, path] : []));
    return sublet(["queues", "--server", `https://${address}`, ...flags]);
  };
  const utf16 = (path: string) =>
    scratchFile("utf16", Buffer.from(`\ufeff${read(path).replace("\ufeff", "").replaceAll("\n", "\r\n")}`, "utf16le"));
  const der = (path: string) => scratchFile("der", new X509Certificate(read(path)).raw);
  const derKey = scratchFile("key", createPrivateKey(read(client.key)).export({ format: "der", type: "pkcs8" }));
  for (const changes of [
    Object.fromEntries(Object.entries(clean).map(([name, path]) => [name, utf16(path)])),
    { ca: der(ca), cert: der(client.cert), "tls-key": derKey },
    { cert: scratchFile("both", read(client.key) + read(client.cert)), "tls-key": undefined },
  ])
    expect(await queues(changes)).toMatchObject({ code: 0, stderr: "" });
  for (const [changes, why] of [
    [{ ca: client.key }, "not a certificate"],
    [{ "tls-key": own.key }, "does not belong to the certificate"],
    [{ "token-file": scratchFile("empty", "\n") }, "is empty"],
  ] as const)
    expect(await queues(changes)).toMatchObject({ code: 1, stderr: expect.stringMatching(`^sublet: .*${why}.*\n$`) });
});

test("a server's address can be written as people type it", () => {
  for (const typed of ["7468", ":7468", " 127.0.0.1:7468\n", "http://127.0.0.1:7468/#/queues/orders"])
    expect(serverUrl(typed)).toBe("http://127.0.0.1:7468");
  expect(serverUrl("sublet.internal")).toBe("http://sublet.internal");
  for (const typed of ["SASL_SSL://a:9093", "a:9092,b:9092"])
    expect(() => serverUrl(typed)).toThrow("looks like Kafka's address");
});
