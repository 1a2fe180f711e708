import { ConnectError } from "@connectrpc/connect";
import { afterAll, afterEach, beforeAll, beforeEach, expect } from "vitest";
import { JavaClient, startJavaClient } from "./java-client.js";
import { KafkaProxy } from "./kafka-proxy.js";
import { singleBroker } from "./local-kafka.js";
import { freePort } from "./ports.js";
import { launch } from "./serve.js";
import type { ServerProcess } from "./server-process.js";
import { eventually, range, until } from "./until.js";

const MAX_USERS = 100;
export const PASSWORD = "the-password";
/** The one user who can sign in with SCRAM. */
const SCRAM_USER = "scram";

type Resource = "Topic" | "Group" | "TransactionalId";
type Operation = "Read" | "Write" | "Create" | "Describe" | "DescribeConfigs" | "AlterConfigs";
type Settings = { kafka?: object; [setting: string]: unknown };

const shouted = (word: string) => word.replace(/(?<=.)[A-Z]/g, "_$&");

/** One Kafka user, who starts with no ACLs. Its name is also its servers' namespace. */
export class User {
  readonly queue: string;
  readonly group: string;
  readonly deadLetterTopic: string;
  readonly controlTopic: string;
  readonly stateTopic: string;

  constructor(
    readonly name: string,
    readonly kafka: JavaClient,
    readonly proxy: KafkaProxy,
  ) {
    this.queue = `${name}-jobs`;
    this.group = `${name}.${this.queue}`;
    this.deadLetterTopic = `${this.queue}.dlq`;
    this.controlTopic = `_${name}.control`;
    this.stateTopic = `_${name}.state`;
  }

  /** Makes the queue's topic, with `count` messages as `fill` writes them. */
  async fillQueue(
    count: number,
    { partitions = 1, ...fill }: { partitions?: number; bytes?: number; keys?: number } = {},
  ) {
    await this.kafka.createTopic({ topic: this.queue, partitions });
    await this.kafka.fill(this.queue, count, fill);
  }

  /** A `*` at the end of the name makes a prefixed pattern. Resolves once the broker goes by it. */
  allow(type: Resource, name: string, ...operations: Operation[]) {
    return this.changeAcls("allow", type, name, operations);
  }

  /** Adds an ACL that denies, and so beats any that allows. */
  deny(type: Resource, name: string, ...operations: Operation[]) {
    return this.changeAcls("allow", type, name, operations, "DENY");
  }

  revoke(type: Resource, name: string, ...operations: Operation[]) {
    return this.changeAcls("revoke", type, name, operations);
  }

  /** What an ordinary consumer of the queue's topic has. */
  async allowReading() {
    await Promise.all([this.allow("Topic", this.queue, "Read"), this.allow("Group", this.group, "Read")]);
  }

  /** All that the queue can need, and publishing to its topic. */
  async allowEverything() {
    await Promise.all([
      this.allow("Topic", this.queue, "Read", "Write", "DescribeConfigs"),
      this.allow("Group", `${this.name}.*`, "Read"),
      this.allow("Topic", this.deadLetterTopic, "Create", "Write", "Read", "DescribeConfigs"),
      this.allow("Topic", `_${this.name}.*`, "Create", "Write", "Read", "DescribeConfigs"),
      this.allow("TransactionalId", `${this.name}.publish.*`, "Write"),
    ]);
  }

  async setQuotas(quotas: Record<string, number>) {
    await this.kafka.call("setQuotas", { user: this.name, quotas });
    await eventually(async () => expect(await this.kafka.call("quotas", { user: this.name })).toMatchObject(quotas));
  }

  /** A server with the one queue, which reaches Kafka through the proxy. It may never become ready. */
  launch(policy: object = {}, { kafka, ...settings }: Settings = {}) {
    const mechanism = this.name === SCRAM_USER ? "scram-sha-256" : "plain";
    return launch({
      brokers: this.proxy.address,
      namespace: this.name,
      kafka: { sasl: { mechanism, username: this.name, password: PASSWORD }, ...kafka },
      queues: { [this.queue]: { topics: [this.queue], lease: "10m", ...policy } },
      ...settings,
    });
  }

  async serve(policy?: object, settings?: Settings) {
    return (await this.launch(policy, settings)).ready();
  }

  /** Waits for the group to have this offset committed in the queue's first partition. */
  committed(offset: number) {
    return eventually(async () =>
      expect((await this.kafka.commits(this.group))[`${this.queue}-0`]?.offset).toBe(offset),
    );
  }

  members(): Promise<{ id: string; partitions: number }[]> {
    return this.kafka.call("group", { group: this.group }).then(({ members }) => members);
  }

  private async changeAcls(
    command: "allow" | "revoke",
    type: Resource,
    name: string,
    operations: Operation[],
    permission = "ALLOW",
  ) {
    const acls = {
      permission,
      user: this.name,
      type: shouted(type),
      name: name.replace(/\*$/, ""),
      pattern: name.endsWith("*") ? "PREFIXED" : "LITERAL",
      operations: operations.map(shouted),
    };
    await this.kafka.call(command, acls);
    await until(
      async () => (await this.kafka.call("countAcls", acls)) === (command === "allow" ? operations.length : 0),
    );
  }
}

export function saslProperties(listener: string, sessionMs: number) {
  const jaas = (module: string, rest: string) =>
    `org.apache.kafka.common.security.${module}LoginModule required ${rest};`;
  const logins = {
    plain: jaas(
      "plain.Plain",
      range(MAX_USERS)
        .map((index) => `user_user${index}="${PASSWORD}"`)
        .join(" "),
    ),
    "scram-sha-256": jaas("scram.Scram", ""),
    oauthbearer: jaas("oauthbearer.OAuthBearer", 'unsecuredLoginStringClaim_sub="broker"'),
  };
  return Object.entries(logins).flatMap(([mechanism, login]) => [
    [`listener.name.${listener}.${mechanism}.sasl.jaas.config`, login],
    [`listener.name.${listener}.${mechanism}.connections.max.reauth.ms`, sessionMs],
  ]);
}

/**
 * Gives a test file one real broker with SASL and ACLs, and returns what makes a user on it. There is a
 * listener, behind a proxy, for each `connections.max.reauth.ms` in `sessionsMs`. The Java client passes
 * the proxies by, and may do anything.
 */
export function useSecuredBroker(sessionsMs = [0]) {
  const proxies = new Map<number, KafkaProxy>();
  let kafka: JavaClient;
  let users = 0;
  let stop = async () => {};

  beforeAll(async () => {
    const [open, controller] = [await freePort(), await freePort()];
    for (const sessionMs of sessionsMs) proxies.set(sessionMs, await new KafkaProxy(await freePort()).start());
    const each = (text: (name: string, proxy: KafkaProxy) => string) =>
      [...proxies].map(([sessionMs, proxy]) => text(`SASL${sessionMs}`, proxy)).join();
    const own = `PLAINTEXT://127.0.0.1:${open},CONTROLLER://127.0.0.1:${controller}`;
    const { node } = await singleBroker({
      formatFlags: ["--add-scram", `SCRAM-SHA-256=[name=${SCRAM_USER},password=${PASSWORD}]`],
      properties: {
        "controller.quorum.voters": `1@127.0.0.1:${controller}`,
        listeners: `${own},${each((name, { target }) => `${name}://127.0.0.1:${target}`)}`,
        "advertised.listeners": `${own},${each((name, { address }) => `${name}://${address}`)}`,
        "listener.security.protocol.map": `PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,${each((name) => `${name}:SASL_PLAINTEXT`)}`,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,OAUTHBEARER",
        ...Object.fromEntries(sessionsMs.flatMap((sessionMs) => saslProperties(`sasl${sessionMs}`, sessionMs))),
        "group.consumer.min.heartbeat.interval.ms": 200,
        "group.consumer.heartbeat.interval.ms": 200,
      },
    });
    const java = startJavaClient();
    stop = async () => {
      for (const proxy of proxies.values()) proxy.stop();
      await Promise.all([node.destroy(), java.then((client) => client.stop())]);
    };
    const [{ port }] = await Promise.all([java, node.start()]);
    kafka = new JavaClient(`127.0.0.1:${open}`, port);
    // Kafka makes its offsets topic on first use.
    await until(() => kafka.commits("any"));
  });
  beforeEach(() => {
    for (const proxy of proxies.values()) proxy.reset();
  });
  afterEach(() => expect([...proxies.values()].flatMap(({ violations }) => violations)).toEqual([]));
  afterAll(() => stop());

  return ({ sessionMs = sessionsMs[0], scram = false } = {}) =>
    new User(scram ? SCRAM_USER : `user${users++}`, kafka, proxies.get(sessionMs) as KafkaProxy);
}

/** Why a call failed, or "" if it did not. Publish can fail as a call, or in the result of its first message. */
export function failureOf(call: Promise<object>) {
  return call.then(
    (answer) => (answer as { results?: { error: string }[] }).results?.[0].error ?? "",
    (error) => ConnectError.from(error).rawMessage,
  );
}

/** The lines that a server has logged as warnings or worse. */
export const complaintsOf = ({ logs }: ServerProcess) =>
  logs.filter(({ level }) => level !== "info" && level !== "debug").map((line) => JSON.stringify(line));
