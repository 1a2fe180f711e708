import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { kafkaClassPath } from "../../src/dev/kafka-jars.js";
import { type Finding, isFault } from "../../src/doctor/finding.js";
import { authority } from "../support/certificates.js";
import { doctor, faultsOf, lineOf, settingsFile, uncheckedOf } from "../support/doctor.js";
import { QUIET_JAVA, uniqueName } from "../support/java-client.js";
import { Api, int16, int32 } from "../support/kafka-proxy.js";
import { sublet } from "../support/library.js";
import { useManyListeners } from "../support/many-listeners.js";
import { joinOtherGroup } from "../support/other-groups.js";
import { complaintsOf, PASSWORD, type User } from "../support/secured-broker.js";
import { ROOT, run } from "../support/toolchains.js";
import { eventually, range, until } from "../support/until.js";

const broker = useManyListeners();
const like = (...patterns: RegExp[]) => patterns.map((pattern) => expect.stringMatching(pattern));
const only = (findings: Finding[], ...checks: string[]) => findings.filter(({ check }) => checks.includes(check));
const [LIST_GROUPS, DESCRIBE_CONFIGS, END_TXN, SASL_AUTHENTICATE, DESCRIBE_TRANSACTIONS] = [
  16, 32, 26, 36, 65,
] as number[];

function settingsOf(user: User, queue: object = {}, kafka: object = {}) {
  const sasl = { mechanism: "plain", username: user.name, password: PASSWORD };
  return {
    namespace: user.name,
    kafka: { brokers: user.proxy.address, sasl, ...kafka },
    queues: { [user.queue]: { topics: [user.queue], ...queue } },
  };
}

async function allowedUser() {
  const user = broker.newUser();
  await Promise.all([user.fillQueue(1), user.allowEverything()]);
  return user;
}

/** With no queue, which is itself a warning that is left out. */
async function connect(brokers: string | string[], kafka: object = {}) {
  return only(await doctor({ kafka: { brokers, ...kafka } }), "reach", "tls", "sign-in", "advertised", "versions");
}

describe("it changes nothing", () => {
  // First in the file, since any group makes the offsets topic.
  test("on a new cluster that makes topics on demand, not a byte is written, even with every permission", async () => {
    const user = await allowedUser();
    const queues = {
      there: { topics: user.queue, startFrom: "fail" },
      absent: { topics: ["absent", "__consumer_offsets", "__transaction_state"] },
      pattern: { topicPattern: ".*" },
    };
    const before = broker.logSizes();
    expect(Object.keys(before).filter((path) => path.startsWith("__"))).toEqual(like(/^__cluster_metadata/));

    const asAdmin = await doctor({ kafka: { brokers: broker.open }, queues }, ["unpublished"]);
    const asUser = await doctor(settingsOf(user), [user.queue]);

    expect(faultsOf(asAdmin)).toEqual(like(/^problem retention \| absent \|/, /^warning retention \| unpublished \|/));
    expect(uncheckedOf(asAdmin)).toContainEqual(expect.stringContaining("startFrom: fail needs is not known"));
    expect(faultsOf(asUser)).toEqual([]);
    expect(uncheckedOf(only(asUser, "acls"))).toEqual([]);
    expect(broker.logSizes()).toEqual(before);
    expect(await broker.kafka.call("groups")).toEqual([]);
    // An ordinary client's harmless question does show.
    await until(() => broker.kafka.commits("any"));
    expect(broker.logSizes()).not.toEqual(before);
  });

  test("with coordinators at work, no group or transaction is made, and a running server goes on", async () => {
    const user = await allowedUser();
    const server = await user.serve();
    const publish = () =>
      server.dispatch.publish({ topic: user.queue, atomic: true, messages: [{ value: Buffer.from("x") }] });
    await publish();
    const { leases } = await server.dispatch.receive({ queue: user.queue, maxMessages: 1, wait: { seconds: 20n } });
    const [members, groups] = [await user.members(), await broker.kafka.call("groups")];
    expect(members).toHaveLength(1);
    const complaints = complaintsOf(server);
    const joins = user.proxy.seen(Api.JoinGroup, user.group).length;

    expect(faultsOf(await doctor(settingsOf(user)))).toEqual([]);

    expect(await user.members()).toEqual(members);
    expect(await broker.kafka.call("groups")).toEqual(groups);
    expect(user.proxy.seen(Api.JoinGroup, user.group)).toHaveLength(joins);
    await server.dispatch.ack({ leaseIds: [leases[0].id] });
    await user.committed(1);
    expect((await publish()).results[0].error).toBe("");
    expect(complaintsOf(server)).toEqual(complaints);

    // A server commits when it likes, so the disk is compared once it has gone.
    await server.signal("SIGTERM");
    await eventually(async () => expect(await user.members()).toEqual([]));
    await eventually(async () => {
      const before = broker.logSizes();
      expect(faultsOf(await doctor(settingsOf(user)))).toEqual([]);
      expect(broker.logSizes()).toEqual(before);
    });
  });
});

describe("connecting", () => {
  test("a dead bootstrap address is a warning beside a live one, and a controller's port is no broker's", async () => {
    expect(faultsOf(await connect([broker.closed, broker.open]))).toEqual(like(/^warning reach .* refused/));
    expect(faultsOf(await connect(broker.controller))).toEqual(like(/^problem versions .* not a controller's/));
  });

  test("an advertised address that is closed is a problem, and the rest is still checked", async () => {
    const findings = await doctor({ kafka: { brokers: broker.misadvertised }, queues: { q: { topics: "absent" } } });
    expect(faultsOf(findings)).toEqual([
      expect.stringMatching(
        `^problem advertised \\| broker 1 at ${broker.closed} .* refused.* the address ${broker.misadvertised} in the broker's advertised.listeners`,
      ),
      expect.stringMatching(/^problem retention \| absent/),
    ]);
  });

  test("each slip with TLS is named", async () => {
    const { ca, client, tls, mutual, open } = broker;
    const stranger = await (await authority()).issue("stranger");
    const faults = async (address: string, settings?: unknown) => faultsOf(await connect(address, { tls: settings }));
    expect(await faults(tls, { ca })).toEqual([]);
    expect(await faults(mutual, { ca, ...client })).toEqual([]);
    expect(await faults(tls)).toEqual(like(/^problem tls .* wants TLS.*kafka.tls: true/));
    expect(await faults(mutual)).toEqual(like(/^problem tls .* wants TLS/));
    expect(await faults(open, { ca })).toEqual(like(/^problem tls .* Kafka without it/));
    expect(await faults(tls, true)).toEqual(like(/^problem tls .* issued by CN=ca .* kafka.tls.ca/));
    expect(await faults(tls.replace("127.0.0.1", "localhost"), { ca })).toEqual(
      like(/it is for IP Address:127.0.0.1 .* another host name/),
    );
    expect(await faults(mutual, { ca })).toEqual(like(/^problem tls .* wants a client certificate/));
    expect(await faults(mutual, { ca, ...stranger })).toEqual(like(/^problem tls .* refuses the client certificate/));
  });

  test("certificates near their end are warned of, and a client certificate names the user", async () => {
    // They are valid for 48 hours. OpenSSL keeps to the real time.
    vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 42 * 3_600_000 });
    onTestFinished(() => void vi.useRealTimers());
    const findings = await doctor({ kafka: { brokers: broker.mutual, tls: { ca: broker.ca, ...broker.client } } });
    expect(faultsOf(only(findings, "tls"))).toEqual(
      like(/^warning .* CN=client expires in [\d.]+h/, /^warning .* CN=broker expires in [\d.]+h/),
    );
    expect(faultsOf(only(findings, "acls"))[0]).toContain("--allow-principal User:CN=client ");
  });

  test("each slip with signing in is named, and no password goes to a port that cannot take it", async () => {
    const { proxy, open } = broker;
    const sasl = { mechanism: "plain", username: "user99", password: PASSWORD };
    const faults = async (address: string, kafka: object) => faultsOf(await connect(address, kafka));
    expect(await faults(proxy.address, {})).toEqual(
      like(/offers .*SCRAM-SHA-256.* wants a sign-in.* to scram-sha-256, plain or oauthbearer/),
    );
    expect(await faults(proxy.address, { sasl: { ...sasl, mechanism: "scram-sha-512" } })).toEqual(
      like(/does not offer the mechanism scram-sha-512/),
    );
    expect(await faults(open, { sasl })).toEqual(like(/^problem sign-in .* takes none/));
    expect(await faults(`127.0.0.1:${proxy.target}`, { sasl, tls: true })).toEqual(
      like(/^problem tls .* Kafka without it/),
    );
    expect(proxy.seen(SASL_AUTHENTICATE)).toEqual([]);
    expect(await faults(proxy.address, { sasl })).toEqual([]);
    expect(proxy.seen(SASL_AUTHENTICATE, PASSWORD)).toHaveLength(1);
  });

  test("a password in the clear is warned of, and a refused token is told from one that never came", async () => {
    const { address } = broker.proxy;
    const sasl = { mechanism: "plain", username: "user99", password: PASSWORD };
    // This is loopback too, in a spelling that Sublet takes for another machine.
    expect(faultsOf(await connect(address.replace("127.0.0.1", "127.1"), { sasl }))).toEqual(
      like(/^warning sign-in .* in the clear/),
    );
    const refused = faultsOf(await connect(address, { sasl: { mechanism: "oauthbearer", token: "not-a-real-token" } }));
    expect(refused).toEqual(
      like(/^problem sign-in .* was refused.* issuer, audience and scope.* kafka.sasl.extensions/),
    );
    expect(refused[0]).not.toContain("not-a-real-token");
    const tokenUrl = `http://${broker.closed}/token`;
    expect(faultsOf(await connect(address, { sasl: { ...sasl, mechanism: "oauthbearer", tokenUrl } }))).toEqual(
      like(/^problem sign-in .* token URL gave no token, so no sign-in was tried/),
    );
  });

  test("a refused password ends with code 1, and is not printed", async () => {
    const sasl = { mechanism: "plain", username: "user99", password: "a-wrong-password" };
    const file = settingsFile({ kafka: { brokers: broker.proxy.address, sasl } });
    const [text, json] = await Promise.all([
      sublet(["doctor", file]),
      sublet(["doctor", "--json"], "", { SUBLET_CONFIG: file }),
    ]);
    expect(text).toMatchObject({
      code: 1,
      stderr: "",
      stdout: expect.stringContaining("PROBLEM    The sign-in was refused."),
    });
    expect(json).toMatchObject({ code: 1, stderr: "" });
    expect(JSON.parse(json.stdout).counts).toEqual({ problem: 1, warning: 0, unchecked: 6, ok: 2 });
    expect(text.stdout + json.stdout).not.toContain(sasl.password);
  });
});

describe("ACLs", () => {
  test("each documented ACL is missed when it alone is taken away", async () => {
    const user = broker.newUser();
    const emails = await broker.kafka.createTopic();
    const named = (name: string) =>
      name.replace("orders", user.queue).replace("sublet", user.name).replace("emails", emails);
    const rows = [
      ...readFileSync(join(ROOT, "docs/security.md"), "utf8").matchAll(
        /^\| (Topic|Group|TransactionalId) \| `(.+?)` \| (.+?) \|/gm,
      ),
    ];
    const acls = rows.flatMap(([, type, name, operations]) =>
      operations.split(", ").map((operation) => [type, named(name), operation] as Parameters<User["allow"]>),
    );
    expect(acls).toHaveLength(13);
    await Promise.all([user.fillQueue(1), ...acls.map((acl) => user.allow(...acl))]);
    const findings = await doctor(settingsOf(user), [emails]);
    expect([...faultsOf(findings), ...uncheckedOf(only(findings, "acls", "replication", "retention"))]).toEqual([]);

    for (const acl of acls) {
      const [type, name, operation] = acl;
      await user.revoke(...acl);
      const faults = (await doctor(settingsOf(user), [emails])).filter(isFault);
      const stops = operation === "Read" && (type === "Group" || name === user.queue);
      const flag = { Topic: "--topic", Group: "--group", TransactionalId: "--transactional-id" }[type];
      const cure = `--allow-principal User:${user.name} --operation ${operation} ${flag} ${name.replace("*", " --resource-pattern-type prefixed")}`;
      expect(new Set(faults.map(({ status, commands }) => `${status} ${commands[0].split(" --add ")[1]}`))).toEqual(
        new Set([`${stops ? "problem" : "warning"} ${cure}`]),
      );
      await user.allow(...acl);
    }
  });

  test("a user with none gets nothing called ok, and a printed command works in Kafka's own tool", async () => {
    const user = broker.newUser();
    await user.fillQueue(1);
    const settings = settingsOf(user, { group: "it's $(a) `größe` \u202e" });
    const findings = await doctor(settings);
    expect(
      only(findings, "settings", "acls", "replication", "retention").filter(({ status }) => status === "ok"),
    ).toEqual([]);
    const groupFaults = (found: Finding[]) =>
      found.filter(isFault).filter(({ message }) => message.includes("queue's group"));
    const command = groupFaults(findings)[0].commands[0].replace(
      `${user.proxy.address} --command-config admin.properties`,
      broker.open,
    );
    const script = `kafka-acls.sh() { java ${QUIET_JAVA.join(" ")} -XX:TieredStopAtLevel=1 org.apache.kafka.tools.AclCommand "$@"; }; ${command}`;
    await run("bash", ["-c", script], {
      env: { ...process.env, LC_ALL: "C.UTF-8", CLASSPATH: await kafkaClassPath() },
    });
    await eventually(async () => expect(groupFaults(await doctor(settings))).toEqual([]));
  });

  test("a control topic that is denied is a problem once the queue's commits rely on it", async () => {
    const user = await allowedUser();
    const server = await user.serve();
    await server.admin.pauseQueue({ queue: user.queue });
    await server.signal("SIGTERM");
    await user.revoke("Topic", `_${user.name}.*`, "Read", "Write");
    const problems = faultsOf(await doctor(settingsOf(user))).filter((line) => line.startsWith("problem"));
    expect(problems).toEqual(like(/may not see the control topic, so a server that starts keeps the queue waiting/));
  });

  test("a topic of Sublet's that can be seen and not read is a problem if it stops a server", async () => {
    const user = await allowedUser();
    const [harmless, redrives] = [[user.stateTopic, user.deadLetterTopic], `_${user.name}.redrive.${user.queue}`];
    await Promise.all([...harmless, redrives, user.controlTopic].map((topic) => broker.kafka.createTopic({ topic })));
    await Promise.all(harmless.map((topic) => user.deny("Topic", topic, "Read")));
    const faults = async (queue = {}) => faultsOf(only(await doctor(settingsOf(user, queue)), "acls"));
    expect(await faults()).toEqual(like(/^warning .* state topic/, /^warning .* dead-letter/));
    const server = await user.serve();
    const { leases } = await server.dispatch.receive({ queue: user.queue, maxMessages: 1, wait: { seconds: 20n } });
    await server.dispatch.ack({ leaseIds: [leases[0].id] });
    await user.committed(1);
    await server.signal("SIGTERM");

    await Promise.all([user.controlTopic, redrives].map((topic) => user.deny("Topic", topic, "Read")));
    for (const withCommitsOrNone of [{}, { group: `${user.name}.new` }])
      expect((await faults(withCommitsOrNone)).filter((line) => line.startsWith("problem"))).toEqual(
        like(/lacks Read on the control topic, so .* every queue waiting/, /redrive topic, so .* not become ready/),
      );
  });

  test("a denied Describe is found, with a command that lists the deny", async () => {
    const user = await allowedUser();
    await Promise.all([
      user.deny("Group", user.group, "Describe"),
      user.deny("TransactionalId", `${user.name}.*`, "Describe"),
      user.deny("Topic", user.queue, "Describe"),
    ]);
    const findings = await doctor(settingsOf(user));
    expect(faultsOf(findings)).toEqual(
      like(
        /^problem .* may not see the queue's topic.* Describe is denied.* --list --topic \S+-jobs --resource-pattern-type match$/,
        /^problem .* lacks Describe on the queue's group.* --list --group \S+-jobs --resource-pattern-type match$/,
        /^warning .* lacks Describe on Sublet's transactional ids.* --list --transactional-id \S+ --resource-pattern-type match$/,
      ),
    );
    expect(uncheckedOf(findings)).toContainEqual(expect.stringContaining("Whether another program uses"));
  });
});

describe("the cluster", () => {
  test("an old broker's losses are listed, and permissions that it cannot show are unchecked", async () => {
    const user = await allowedUser();
    const caps: Record<number, number> = { [Api.Metadata]: 7, [END_TXN]: -1, [DESCRIBE_TRANSACTIONS]: -1 };
    user.proxy.cap = (api, _, highest) => caps[api] ?? highest;
    const findings = await doctor(settingsOf(user));
    expect(faultsOf(findings)).toEqual(
      like(/^warning versions .* no EndTxn v0 .* atomic/, /leader epochs/, /topic ids/),
    );
    const acls = only(findings, "acls").map(lineOf);
    expect(acls.filter((line) => /^ok.*(Read|Write)/.test(line))).toEqual(
      like(/has Read and Describe on the queue's group/),
    );
    expect(acls).toContainEqual(expect.stringMatching(/^unchecked.* Describe on Sublet's transactional ids/));
    expect(acls).toContainEqual(expect.stringMatching(/^unchecked.* Read on the queue's topic is not known/));
    caps[Api.Fetch] = 3;
    expect(faultsOf(await doctor(settingsOf(user)))[0]).toMatch(/^problem versions .* no Fetch v4/);
  });

  test("a broker that falls silent half-way is asked nothing more, and the rest is unchecked", async () => {
    const user = await allowedUser();
    user.proxy.script(DESCRIBE_CONFIGS, () => new Promise(() => {}));
    const findings = await doctor(settingsOf(user, {}, { requestTimeout: "5s" }));
    expect(user.proxy.requests.at(-1)?.api).toBe(DESCRIBE_CONFIGS);
    expect(faultsOf(findings)).toEqual(like(/^problem reach .* no answer in 5 s .* stopped answering/));
    expect(
      only(findings, "settings", "replication", "retention").filter(({ status }) => status !== "unchecked"),
    ).toEqual([]);
  });

  test("a session timeout outside the broker's range gets the nearest inside, with or without its settings", async () => {
    const user = await allowedUser();
    for (const [sessionTimeout, nearest] of [
      ["2s", "4s"],
      ["5m", "90s"],
    ]) {
      for (const kafka of [{ sessionTimeout }, { sessionTimeout, brokers: broker.open, sasl: undefined }])
        expect(faultsOf(await doctor(settingsOf(user, {}, kafka)))).toEqual([
          expect.stringContaining(`Set kafka.sessionTimeout: ${nearest},`),
        ]);
    }
  });

  test.each(["classic", "consumer"])(
    "a group that a consumer of the %s protocol is in is a problem",
    async (protocol) => {
      const user = await allowedUser();
      await broker.kafka.call("join", { group: user.group, topic: user.queue, config: { "group.protocol": protocol } });
      onTestFinished(() => broker.kafka.call("leave", { group: user.group }));
      const members = await user.members();
      expect(faultsOf(await doctor(settingsOf(user)))).toEqual(like(/^problem settings .* Another program uses/));
      expect(await user.members()).toEqual(members);
    },
  );

  test("a share group is a problem even when empty, and is not called ok if groups cannot be listed", async () => {
    const user = await allowedUser();
    const leave = await joinOtherGroup(broker.open, "share", user.group, "absent");
    const expected = like(/^problem settings .* is a share group.* kafka-share-groups.sh .* --delete --group \S+$/);
    expect(faultsOf(await doctor(settingsOf(user)))).toEqual(expected);
    await leave();
    expect(faultsOf(await doctor(settingsOf(user)))).toEqual(expected);
    const server = await user.launch();
    await eventually(async () => expect((await server.readyz()).text).toContain("delete the group if it is a share"));

    const stillLoading = Buffer.concat([Buffer.of(0), int32(0), int16(14), Buffer.of(1, 0)]);
    user.proxy.script(LIST_GROUPS, () => stillLoading);
    expect(uncheckedOf(await doctor(settingsOf(user)))).toContainEqual(
      expect.stringMatching(/list its groups.* Whether another program uses/),
    );
  });

  test("a Streams group is a problem until it is empty, when a server can take it over", async () => {
    const user = await allowedUser();
    const leave = await joinOtherGroup(broker.open, "streams", user.group, user.queue);
    expect(faultsOf(await doctor(settingsOf(user)))).toEqual(like(/^problem settings .* is a Kafka Streams group/));
    await leave();
    expect(faultsOf(await doctor(settingsOf(user)))).toEqual([]);
    await user.serve();
  });

  test("startFrom: fail is a problem for each topic with no commit in any partition", async () => {
    const [committed, bare] = await Promise.all(range(2).map(() => broker.kafka.createTopic({ partitions: 2 })));
    const group = uniqueName("g");
    await broker.kafka.call("commit", { group, topic: committed, partition: 1, offset: 0 });
    const queues = { q: { topics: [committed, bare], group, startFrom: "fail" } };
    expect(faultsOf(await doctor({ kafka: { brokers: broker.open }, queues }))).toEqual([
      expect.stringMatching(`^problem settings \\| ${bare} .* startFrom is fail.* --reset-offsets`),
    ]);
  });

  test("topics that would lose messages are named, and the printed settings cure them", async () => {
    const namespace = uniqueName("n");
    const make = (topic: string, settings: object) => broker.kafka.createTopic({ topic, settings });
    await Promise.all([
      make("short", { "retention.ms": 3_600_000, "retention.bytes": 1e9 }),
      make("compacted", { "cleanup.policy": "compact" }),
      make("a.dlq", { "min.insync.replicas": 2 }),
      make(`_${namespace}.control`, {}),
      make(`_${namespace}.state`, { "cleanup.policy": "compact", "max.message.bytes": 1000 }),
    ]);
    const settings = {
      namespace,
      kafka: { brokers: broker.open },
      queues: { a: { topics: ["short", "compacted"], delay: "2h" } },
    };
    const findings = await doctor(settings);
    expect(faultsOf(findings)).toEqual(
      like(
        /^warning replication \| a.dlq \| 2, with 1 copy/,
        /^warning retention \| short .* retention.bytes=-1$/,
        /^warning retention \| short \| keeps 1h, needs 2h .* retention.ms=18000000$/,
        /^warning retention \| compacted .* is compacted/,
        /^warning retention .*control .* which mends that/,
        /^problem retention .*state .* under 64 KiB/,
        /^warning retention \| a.dlq \| 7d/,
        /^warning retention \| a.dlq .* no room for the largest message/,
      ),
    );
    for (const command of findings.filter(isFault).flatMap(({ commands }) => commands)) {
      const [, topic, key, value] = /--alter --topic (\S+) --add-config (\S+)=(\S+)$/.exec(command) ?? [];
      await broker.kafka.call("configure", { topic, settings: { [key]: value } });
    }
    await eventually(async () => expect(faultsOf(await doctor(settings))).toEqual([]));
  });

  test("what a queue names and the cluster lacks is a problem", async () => {
    await Promise.all(["invoices", "lonely.dlq"].map((topic) => broker.kafka.createTopic({ topic })));
    const queues = {
      typo: { topics: "invoics" },
      b: { topicPattern: "^lonely" },
      c: { topics: "invoices", partitions: [1] },
    };
    expect(faultsOf(await doctor({ kafka: { brokers: broker.open, replicationFactor: 3 }, queues }))).toEqual(
      like(
        /^problem replication .* 3, with 1 broker .* kafka.replicationFactor: 1/,
        /^problem retention \| invoics \| there is a topic invoices/,
        /^problem retention \| \^lonely .* matches no topic/,
        /^problem retention \| invoices \| 1, and it has 1 partition/,
      ),
    );
  });

  test("1,000 queues fit on two screens, and warnings alone end with code 0", async () => {
    const user = broker.newUser();
    await Promise.all([
      user.fillQueue(1),
      user.allow("Topic", user.queue, "Read"),
      user.allow("Group", `${user.name}.*`, "Read"),
    ]);
    const queues = Object.fromEntries(range(1000).map((index) => [`q${index}`, { topics: user.queue }]));
    const { code, stdout } = await sublet(["doctor", "--config", settingsFile({ ...settingsOf(user), queues })]);

    expect(code).toBe(0);
    expect(stdout).toContain("q0.dlq, q1.dlq, q2.dlq, q3.dlq, q4.dlq and 995 more");
    expect(stdout.split("\n").length).toBeLessThan(120);
  });
});
