import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, afterEach, beforeAll, beforeEach, expect } from "vitest";
import { authority } from "./certificates.js";
import { JavaClient, startJavaClient } from "./java-client.js";
import { KafkaProxy } from "./kafka-proxy.js";
import { singleBroker } from "./local-kafka.js";
import { freePort } from "./ports.js";
import { saslProperties, User } from "./secured-broker.js";
import { range } from "./until.js";

async function start(folder: string) {
  const { ca, issue } = await authority(folder);
  const [own, client] = [await issue("broker"), await issue("client")];
  const keystore = join(folder, "keystore.pem");
  writeFileSync(keystore, `${readFileSync(own.key)}${readFileSync(own.cert)}`);
  const ports: number[] = [];
  for (const _ of range(7)) ports.push(await freePort());
  const [open, controller, sasl, tls, mutual, misadvertised, closed] = ports.map((port) => `127.0.0.1:${port}`);
  const proxy = await new KafkaProxy(ports[2]).start();
  const same = `PLAINTEXT://${open},CONTROLLER://${controller},SSL://${tls},MUTUAL://${mutual}`;
  const { node } = await singleBroker({
    properties: {
      "controller.quorum.voters": `1@${controller}`,
      listeners: `${same},SASL://${sasl},DOCKER://${misadvertised}`,
      "advertised.listeners": `${same},SASL://${proxy.address},DOCKER://${closed}`,
      "listener.security.protocol.map":
        "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SSL:SSL,MUTUAL:SSL,SASL:SASL_PLAINTEXT,DOCKER:PLAINTEXT",
      "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
      "super.users": "User:ANONYMOUS",
      "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,OAUTHBEARER",
      ...Object.fromEntries(saslProperties("sasl", 0)),
      "ssl.keystore.type": "PEM",
      "ssl.keystore.location": keystore,
      "ssl.truststore.type": "PEM",
      "ssl.truststore.location": ca,
      "listener.name.mutual.ssl.client.auth": "required",
      "group.min.session.timeout.ms": 4000,
      "group.max.session.timeout.ms": 90_000,
      "auto.create.topics.enable": true,
      // An idle controller would otherwise write to its log twice a second.
      "metadata.max.idle.interval.ms": 0,
    },
  });
  const java = startJavaClient();
  const stop = async () => {
    proxy.stop();
    await Promise.all([node.destroy(), java.then((each) => each.stop())]);
  };
  const ready = Promise.all([java, node.start()]).then(([{ port }]) => {
    const kafka = new JavaClient(open, port);
    const data = join(node.folder, "data");
    let users = 0;
    return {
      ...{ kafka, proxy, ca, client, open, controller, tls, mutual, misadvertised, closed },
      newUser: () => new User(`user${users++}`, kafka, proxy),
      /** The size of every log on its disk: all topics, the internal ones too, and the cluster's metadata. */
      logSizes: () =>
        Object.fromEntries(
          readdirSync(data, { recursive: true, encoding: "utf8" })
            .filter((path) => path.endsWith(".log"))
            .map((path) => [path, statSync(join(data, path)).size]),
        ),
    };
  });
  return { ready, stop };
}

/**
 * Gives a test file one real broker with ACLs and a listener of each kind: open, SASL behind a proxy, TLS, TLS with client
 * certificates, and one that advertises a closed port. It makes topics on demand, and starts with no internal ones.
 */
export function useManyListeners() {
  const broker = {} as Awaited<Awaited<ReturnType<typeof start>>["ready"]>;
  let stop = async () => {};
  let folder = "";
  beforeAll(async () => {
    folder = mkdtempSync(join(tmpdir(), "sublet-test-"));
    const started = await start(folder);
    stop = started.stop;
    Object.assign(broker, await started.ready);
  });
  beforeEach(() => broker.proxy.reset());
  afterEach(() => expect(broker.proxy.violations).toEqual([]));
  afterAll(async () => {
    await stop();
    rmSync(folder, { recursive: true, force: true });
  });
  return broker;
}
