import { Code } from "@connectrpc/connect";
import { expect, onTestFinished, test } from "vitest";
import { nearName } from "../../src/rpc/near-name.js";
import { connect, work } from "../../src/worker/index.js";
import { uniqueName } from "../support/java-client.js";
import { launch } from "../support/serve.js";
import { brokers, kafka } from "../support/shared-kafka.js";

test.each([
  ["order", "orders"],
  ["ORDERS ", "orders"],
  ["tyr", "try"],
  ["big_emails", "big-emails"],
  ["q", undefined],
  ["payments", undefined],
  ["o".repeat(1e6), undefined],
])("the name nearest to slip %#", (name, meant) => {
  expect(nearName(name, ["borders", "orders", "try", "big-emails", "a"])).toBe(meant);
});

test("a mistyped queue or topic gets a hint, from the caller's own queues only", async () => {
  const topic = await kafka.createTopic();
  const grants = { all: ["admin:*", "publish:*"], some: ["admin:*s", "publish:x*"], one: ["work:orders"] };
  const { url: server } = await launch({
    brokers,
    namespace: uniqueName(),
    queues: { orders: { topics: [topic] }, payroll: { topics: [topic] } },
    auth: {
      tokens: Object.entries(grants).map(([name, list]) => ({ name, secret: `${name}-token-secret`, grants: list })),
    },
  });
  const [all, some, one] = Object.keys(grants).map((name) => connect({ server, token: `${name}-token-secret` }));
  onTestFinished(() => void [all, some, one].map(({ close }) => close()));
  const fails = (call: Promise<unknown>, rawMessage: string, code = Code.NotFound) =>
    expect(call).rejects.toMatchObject({ code, rawMessage });

  const slip = { queue: "odrers" };
  const hinted = 'there is no queue "odrers". Did you mean "orders"?';
  await fails(all.admin.getLag(slip), hinted);
  await fails(all.admin.deleteQueue(slip), hinted);
  await fails(all.dispatch.receive(slip), hinted);
  await expect(work({ ...slip, server, token: "all-token-secret" }, () => {}).done).rejects.toThrow(hinted);
  await fails(
    all.admin.getLag({ queue: topic }),
    `there is no queue "${topic}". That is a topic of the queues "orders", "payroll"`,
  );
  await fails(
    all.admin.getLag({ queue: "orders.dlq" }),
    'there is no queue "orders.dlq". That is the dead-letter topic of the queue "orders"',
  );
  await fails(all.admin.getLag({ queue: "payrolls" }), 'there is no queue "payrolls". Did you mean "payroll"?');
  await fails(some.admin.getLag({ queue: "payrolls" }), 'there is no queue "payrolls"');

  const denied = (call: Promise<unknown>, text: string) => fails(call, text, Code.PermissionDenied);
  await denied(one.dispatch.receive(slip), '"one" lacks the grant "work:odrers". Did you mean "orders"?');
  for (const queue of ["payroll", "payrol", "orders.dlq"])
    await denied(one.dispatch.receive({ queue }), `"one" lacks the grant "work:${queue}"`);
  await denied(
    one.dispatch.receive({ queue: topic }),
    `"one" lacks the grant "work:${topic}". That is a topic of the queue "orders"`,
  );

  const publish = ({ dispatch }: typeof all, to: string) => dispatch.publish({ topic: to, messages: [{}] });
  await fails(publish(all, `x${topic}`), `topic "x${topic}" does not exist. Did you mean "${topic}"?`);
  await fails(publish(some, `x${topic}`), `topic "x${topic}" does not exist`);
  await fails(
    publish(all, "payroll"),
    `topic "payroll" does not exist. That is a queue, which reads "${topic}": publish to a topic`,
  );
});
