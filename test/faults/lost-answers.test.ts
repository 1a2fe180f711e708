import { describe, expect, test } from "vitest";
import { NackAction, type PublishResult } from "../../gen/sublet/v1/dispatch_pb.js";
import { Api, type Interceptor, int16, int32 } from "../support/kafka-proxy.js";
import { Puller, text } from "../support/puller.js";
import { failureOf, type User, useSecuredBroker } from "../support/secured-broker.js";
import type { ServerProcess } from "../support/server-process.js";
import { startTokenEndpoint } from "../support/token-endpoint.js";
import { eventually, until } from "../support/until.js";

const newUser = useSecuredBroker();

/** Something that makes Kafka turn a write away for a time. */
interface Fault {
  sasl?: object;
  begin(): Promise<unknown>;
  end(): Promise<unknown>;
}

const lostAcl = async (user: User, topic: string): Promise<Fault> => ({
  begin: () => user.revoke("Topic", topic, "Write"),
  end: () => user.allow("Topic", topic, "Write"),
});

async function noToken(user: User): Promise<Fault> {
  const endpoint = await startTokenEndpoint(user.name, 2, 3600);
  return {
    sasl: endpoint.sasl,
    async begin() {
      endpoint.isDown = true;
      await until(() => endpoint.age() > 1.5);
    },
    async end() {
      endpoint.isDown = false;
    },
  };
}

async function loweredLimit({ kafka }: User, topic: string): Promise<Fault> {
  const limit = async (bytes: number, takesProbe: boolean) => {
    await kafka.call("configure", { topic, settings: { "max.message.bytes": bytes } });
    // Kafka describes a new limit a moment before the log goes by it.
    const probe = () =>
      kafka.produce(topic, [{ value: "probe".padEnd(1500) }]).then(
        () => true,
        () => false,
      );
    await until(async () => (await probe()) === takesProbe);
  };
  return { begin: () => limit(1000, false), end: () => limit(1_000_000, true) };
}

/** Kafka stores the batch, the fault begins, and the connection ends with no answer. */
const loseAnswer =
  (fault: Fault): Interceptor =>
  async (_, forward) => {
    await forward();
    await fault.begin();
    return "cut" as const;
  };

/** The timeouts are long, so that only the proxy ends a request. */
const serve = (user: User, { sasl }: Fault) =>
  user.serve({}, { kafka: { requestTimeout: "60s", sessionTimeout: "60s", ...(sasl && { sasl }) } });

/** Every value is over the lowered limit, and starts with its name. */
const padded = (name: string) => name.padEnd(2000);
const namesIn = async ({ kafka }: User, topic: string) =>
  (await kafka.consume(topic)).map(({ value }) => text(value)?.trim());

/** Publishes, and keeps every result to check it against the log. */
function publisher(user: User, server: ServerProcess) {
  const sent: [string, PublishResult][] = [];
  return {
    async publish(...values: string[]) {
      const messages = values.map((value) => ({ value: Buffer.from(value) }));
      const { results } = await server.dispatch.publish({ topic: user.queue, messages });
      for (const [index, result] of results.entries()) sent.push([values[index].trim(), result]);
      return results;
    },
    async expectTruth() {
      const log = await namesIn(user, user.queue);
      for (const [name, { offset, error }] of sent) if (error === "") expect(log[Number(offset)]).toBe(name);
      for (const [name, { error, inDoubt }] of sent)
        if (error !== "" && !inDoubt) expect(log, `${name} failed for certain: ${error}`).not.toContain(name);
    },
  };
}

const IN_DOUBT = { inDoubt: true, offset: -1n, error: expect.stringMatching(/may or may not/) };

describe.each([
  ["an ACL is gone for a moment", lostAcl],
  ["the token endpoint is down and no token is left", noToken],
  ["max.message.bytes has been lowered", loweredLimit],
])("a write's answer is lost, and at its retry %s", (_, prepare) => {
  test("every rejected message still reaches the dead-letter topic", async () => {
    const user = newUser();
    const { kafka, proxy, queue, deadLetterTopic } = user;
    const jobs = ["job0", "job1", "job2"];
    await Promise.all([user.fillQueue(0), user.allowEverything(), kafka.createTopic({ topic: deadLetterTopic })]);
    await kafka.produce(
      queue,
      jobs.map((job) => ({ value: padded(job) })),
    );
    const fault = await prepare(user, deadLetterTopic);
    const server = await serve(user, fault);
    const leases = await new Puller(server, { queue }).got(3);
    const reject = (index: number) => server.dispatch.nack({ leaseIds: [leases[index].id], action: NackAction.REJECT });
    await reject(0);
    await user.committed(1);

    // Holding the refusal back until the fault is over puts job2 ahead of job1's next try.
    const holdRefusal: Interceptor = async (_, forward) => {
      const answer = await forward();
      await fault.end();
      await reject(2);
      return answer;
    };
    // With no token, the retry never reaches Kafka.
    proxy.script(Api.Produce, loseAnswer(fault), ...(fault.sasl ? [] : [holdRefusal]));
    await reject(1);
    await server.logged(/offset 1 .* dead letter cannot be written/);
    if (fault.sasl) {
      await fault.end();
      // A Publish tells when writes work again, which is as a rule before job1's next try.
      await until(async () => (await failureOf(server.dispatch.publish({ topic: queue, messages: [{}] }))) === "");
      await reject(2);
    }

    await user.committed(3);
    expect(await namesIn(user, deadLetterTopic)).toEqual(expect.arrayContaining(jobs));
  });

  test("Publish reports it as in doubt, and what it confirms afterwards is in the log", async () => {
    const user = newUser();
    await Promise.all([user.fillQueue(0), user.allowEverything()]);
    const fault = await prepare(user, user.queue);
    const { publish, expectTruth } = publisher(user, await serve(user, fault));
    expect(await publish(padded("before"))).toMatchObject([{ error: "" }]);

    user.proxy.script(Api.Produce, loseAnswer(fault));
    const doubtful = await publish(padded("doubtful"));
    await fault.end();
    let tries = 0;
    await eventually(async () => expect(await publish(padded(`after${tries++}`))).toMatchObject([{ error: "" }]));
    expect(await publish(padded("last"))).toMatchObject([{ error: "" }]);

    await expectTruth();
    expect(doubtful).toMatchObject([IN_DOUBT]);
  });
});

test("a Publish that was only denied is not in doubt, even just after one that is", async () => {
  const user = newUser();
  await Promise.all([user.fillQueue(0), user.allowEverything()]);
  const fault = await lostAcl(user, user.queue);
  const { publish, expectTruth } = publisher(user, await serve(user, fault));
  const DENIED = { inDoubt: false, offset: -1n, error: expect.stringMatching(/^(?!.*may or may not).*ACL/) };
  await fault.begin();
  const first = await publish("denied");
  await fault.end();
  user.proxy.script(Api.Produce, loseAnswer(fault));
  const later = [...(await publish("doubtful")), ...(await publish("denied again"))];
  await fault.end();

  expect([...first, ...later, ...(await publish("written"))]).toMatchObject([
    DENIED,
    IN_DOUBT,
    DENIED,
    { inDoubt: false, error: "" },
  ]);
  await expectTruth();
});

test("a stored batch whose retry is too large is not reported as refused, nor its parts at wrong offsets", async () => {
  const user = newUser();
  await Promise.all([user.fillQueue(0), user.allowEverything()]);
  const fault = await loweredLimit(user, user.queue);
  const { publish, expectTruth } = publisher(user, await serve(user, fault));
  user.proxy.script(Api.Produce, loseAnswer(fault));
  const [, large] = await publish("small0", padded("large"), "small1", "small2");
  expect(await publish("next0", "next1", "next2", "next3")).toMatchObject(Array(4).fill({ error: "" }));

  await expectTruth();
  expect(large).toMatchObject(IN_DOUBT);
});

describe("a batch that holds a message over the limit, and is sent twice", () => {
  const [UNKNOWN_TOPIC, NOT_LEADER] = [3, 6];
  const WRITTEN = { error: "" };
  const TOO_LARGE = { inDoubt: false, error: expect.stringMatching(/over the max.message.bytes/) };

  /** In an answer to Produce, the error code follows one topic's name and one partition's number. */
  const codeAt = (topic: string) => 4 + 2 + topic.length + 4 + 4;
  /** As a broker answers that does not lead the partition: with no offset, and nothing stored. */
  const turnAway =
    (topic: string, code: number): Interceptor =>
    () =>
      Buffer.concat([
        ...[int32(1), int16(topic.length), Buffer.from(topic), int32(1), int32(0), int16(code)],
        ...[Buffer.alloc(24, 0xff), int32(0), int16(-1), int32(0)],
      ]);

  async function start() {
    const user = newUser();
    await Promise.all([user.fillQueue(0), user.allowEverything()]);
    const fault = await loweredLimit(user, user.queue);
    const server = await serve(user, fault);
    const stored = async () => (await namesIn(user, user.queue)).filter((name) => name !== "probe");
    return { user, fault, server, stored, ...publisher(user, server) };
  }

  test.each([UNKNOWN_TOPIC, NOT_LEADER])("loses only that message if its first try got error %i", async (code) => {
    const { user, fault, publish, expectTruth, stored } = await start();
    await fault.begin();
    user.proxy.script(Api.Produce, turnAway(user.queue, code));
    expect(await publish("before", padded("large"), "after")).toMatchObject([WRITTEN, TOO_LARGE, WRITTEN]);
    await expectTruth();
    expect(await stored()).toEqual(["before", "after"]);
  });

  test.each(["was turned away", "was lost", "was stored, with no answer"])(
    "names that message in an atomic call whose first try %s",
    async (fate) => {
      const { user, fault, server } = await start();
      const isStored = fate.includes("stored");
      if (!isStored) await fault.begin();
      const lost: Interceptor = isStored ? loseAnswer(fault) : () => "cut";
      user.proxy.script(Api.Produce, fate === "was turned away" ? turnAway(user.queue, NOT_LEADER) : lost);
      const messages = ["before", padded("large"), "after"].map((value) => ({ value: Buffer.from(value) }));
      expect(await failureOf(server.dispatch.publish({ topic: user.queue, messages, atomic: true }))).toMatch(
        /messages\[1\]: .* over the max.message.bytes/,
      );
    },
  );

  test("is in doubt if a leader stored it and was then deposed", async () => {
    const { user, fault, publish, stored } = await start();
    user.proxy.script(Api.Produce, async (_, forward) => {
      const answer = await forward();
      await fault.begin();
      answer.writeInt16BE(NOT_LEADER, codeAt(user.queue));
      return answer;
    });
    expect(await publish("before", padded("large"), "after")).toMatchObject([IN_DOUBT, IN_DOUBT, IN_DOUBT]);
    expect(await stored()).toEqual(["before", "large", "after"]);
  });

  test("does not fail the messages of later batches as too large", async () => {
    const { user, fault, publish, expectTruth } = await start();
    await fault.begin();
    user.proxy.script(Api.Produce, () => "cut");
    expect(await publish("large".padEnd(600_000), "after")).toMatchObject([IN_DOUBT, WRITTEN]);
    await expectTruth();
  });
});
