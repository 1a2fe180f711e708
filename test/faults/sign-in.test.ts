import { describe, expect, test } from "vitest";
import { Api } from "../support/kafka-proxy.js";
import { acker, numberOf } from "../support/puller.js";
import { complaintsOf, failureOf, useSecuredBroker } from "../support/secured-broker.js";
import { startTokenEndpoint } from "../support/token-endpoint.js";
import { eventually, range, until } from "../support/until.js";

const newUser = useSecuredBroker([0, 10_000]);

describe("while the token endpoint is down", () => {
  async function start(tokenSeconds: number) {
    const user = newUser();
    await Promise.all([user.fillQueue(0), user.allowEverything()]);
    const endpoint = await startTokenEndpoint(user.name, tokenSeconds);
    const server = await user.serve({}, { kafka: { sasl: endpoint.sasl, sessionTimeout: "30s" } });
    endpoint.isDown = true;
    const publish = () => failureOf(server.dispatch.publish({ topic: user.queue, messages: [{}] }));
    return { user, endpoint, server, publish, worker: acker(server, { queue: user.queue }) };
  }

  test("new connections sign in with a token that is past half its life, and the endpoint is tried again", async () => {
    const { user, endpoint, server, publish, worker } = await start(30);
    await until(() => endpoint.age() > 0.52);
    let published = 0;
    while (endpoint.refusals < 2) {
      user.proxy.cutConnections();
      expect(await publish()).toBe("");
      await worker.got(++published);
      await user.committed(published);
    }
    user.proxy.cutConnections();
    expect(await publish()).toBe("");
    expect(complaintsOf(server).join("\n")).not.toContain("refused the credentials");

    endpoint.isDown = false;
    await until(async () => {
      user.proxy.cutConnections();
      expect(await publish()).toBe("");
      return endpoint.age() < 0.5;
    });
  });

  test("once the token has expired, the server names kafka.sasl.tokenUrl, and later recovers by itself", async () => {
    const { user, endpoint, server, publish, worker } = await start(12);
    await until(() => endpoint.age() > 1);
    user.proxy.cutConnections();
    await eventually(async () => expect((await server.readyz()).text).toContain("kafka.sasl.tokenUrl"));
    const said = [(await server.readyz()).text, (await server.admin.explain({ queue: user.queue })).advice];
    expect([...said, ...complaintsOf(server)].join("\n")).not.toContain("refused the credentials");

    endpoint.isDown = false;
    await user.kafka.fill(user.queue, 1);
    await worker.got(1);
    await user.committed(1);
    await server.ready();
    expect(await publish()).toBe("");
  });
});

// Calls start until 70% of a session has passed. A shorter session would leave a slow machine too little time to answer.
test.each(["plain", "scram-sha-256", "oauthbearer"])(
  "with connections.max.reauth.ms and %s, work goes on with no repeat, rebalance or complaint",
  async (mechanism) => {
    const [sessionMs, lifetimes] = [10_000, 2.5];
    const user = newUser({ sessionMs, scram: mechanism.startsWith("scram") });
    const { queue, proxy } = user;
    await Promise.all([user.fillQueue(0), user.allowEverything()]);
    const oauth = mechanism === "oauthbearer" && { sasl: (await startTokenEndpoint(user.name, 3600)).sasl };
    const server = await user.serve({}, { kafka: { sessionTimeout: "30s", ...oauth } });
    const worker = acker(server, { queue });
    const joins = proxy.seen(Api.JoinGroup).length;
    // Until it is called again at the end, the connections that only this call uses idle past their sessions.
    expect(await failureOf(server.admin.peek({ queue }))).toBe("");

    let count = 0;
    const untilMs = performance.now() + sessionMs * lifetimes;
    while (performance.now() < untilMs) {
      const messages = [{ value: Buffer.from(String(count)) }];
      const { results } = await server.dispatch.publish({ topic: queue, messages, atomic: count % 5 === 4 });
      expect(results).toMatchObject([{ error: "" }]);
      await worker.got(++count);
      await until(async () => (await user.kafka.commits(user.group))[`${queue}-0`].offset > results[0].offset);
    }

    expect(await failureOf(server.admin.peek({ queue }))).toBe("");
    expect(worker.leases.map(numberOf)).toEqual(range(count));
    expect([proxy.seen(Api.JoinGroup).length, worker.lost, complaintsOf(server)]).toEqual([joins, [], []]);
  },
);

test("a token that Kafka refuses is named as the cause, and replaced long before it expires", async () => {
  const user = newUser();
  await Promise.all([user.fillQueue(0), user.allowEverything()]);
  const endpoint = await startTokenEndpoint(user.name, 3600);
  endpoint.isBroken = true;
  const server = await user.launch({}, { kafka: { sasl: endpoint.sasl } });
  await server.logged(/refused the credentials in kafka.sasl.*invalid_token/);
  endpoint.isBroken = false;
  await server.ready();
});
