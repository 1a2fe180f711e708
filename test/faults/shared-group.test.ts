import { expect, test } from "vitest";
import { Api, type Interceptor, int16, int32 } from "../support/kafka-proxy.js";
import { acker } from "../support/puller.js";
import { type User, useSecuredBroker } from "../support/secured-broker.js";
import type { ServerProcess } from "../support/server-process.js";
import { eventually, range, until } from "../support/until.js";

const newUser = useSecuredBroker();

const COORDINATOR_LOAD_IN_PROGRESS = 14;
const NOT_COORDINATOR = 16;
// In Kafka's flexible versions, a length is one more than the count, and 0 is null.
const [NO_TAGS, NULL, EMPTY, ONE] = [0, 0, 1, 2].map((byte) => Buffer.from([byte]));
const NO_THROTTLE = int32(0);

const leaveError =
  (code: number): Interceptor =>
  ({ version }) =>
    Buffer.concat(
      version >= 4
        ? [NO_TAGS, NO_THROTTLE, int16(code), EMPTY, NO_TAGS]
        : [...(version >= 1 ? [NO_THROTTLE] : []), int16(code), ...(version === 3 ? [int32(0)] : [])],
    );

function describeError(group: string, code: number): Interceptor {
  const id = Buffer.concat([Buffer.from([group.length + 1]), Buffer.from(group)]);
  // Error, its text, id, state, two epochs, assignor, members and permissions.
  const described = [int16(code), NULL, id, EMPTY, int32(0), int32(0), EMPTY, EMPTY, int32(-(2 ** 31)), NO_TAGS];
  return () => Buffer.concat([NO_TAGS, NO_THROTTLE, ONE, ...described, NO_TAGS]);
}

/** A Java consumer of the newer group protocol (KIP-848) takes the queue's group, and five partitions. */
async function occupy(user: User, topics: string[]) {
  await user.kafka.call("join", { group: user.group, topics, config: { "group.protocol": "consumer" } });
  await eventually(async () => expect(await user.members()).toMatchObject([{ partitions: 5 }]));
}

async function expectToWaitItsTurn(user: User, server: ServerProcess) {
  const { proxy, queue, group } = user;
  const worker = acker(server, { queue });
  const hasJoined = () => proxy.seen(Api.JoinGroup).length > 0;
  await until(async () => hasJoined() || /another program is using the group/.test((await server.readyz()).text));
  const looks = proxy.seen(Api.ConsumerGroupDescribe).length;
  await until(() => hasJoined() || proxy.seen(Api.ConsumerGroupDescribe).length >= looks + 2);
  expect({ joined: hasJoined(), members: await user.members(), leases: worker.leases }).toMatchObject({
    joined: false,
    members: [{ partitions: 5 }],
    leases: [],
  });

  await user.kafka.call("leave", { group });
  await worker.got(10);
  await server.ready();
}

test("a consumer that has the group, and reads a topic that Sublet may not describe, keeps its partitions", async () => {
  const user = newUser();
  const [hidden] = await Promise.all([
    user.kafka.createTopic(),
    user.fillQueue(10, { partitions: 4 }),
    user.allowEverything(),
  ]);
  await occupy(user, [user.queue, hidden]);
  await expectToWaitItsTurn(user, await user.launch());
});

test("a coordinator that is still loading a group is not taken to say that it is empty", async () => {
  const user = newUser();
  await Promise.all([user.fillQueue(10, { partitions: 5 }), user.allowEverything()]);
  await occupy(user, [user.queue]);
  const loading = describeError(user.group, COORDINATOR_LOAD_IN_PROGRESS);
  user.proxy.script(Api.ConsumerGroupDescribe, ...range(2).map(() => loading));
  await expectToWaitItsTurn(user, await user.launch());
});

test("a clean stop leaves the group although its coordinator has just moved", async () => {
  const user = newUser();
  await Promise.all([user.fillQueue(0), user.allowEverything()]);
  // The session outlasts the test, so only a LeaveGroup can empty the group.
  const server = await user.serve({}, { kafka: { sessionTimeout: "10m" }, shutdownGrace: "30s" });
  user.proxy.script(Api.LeaveGroup, leaveError(NOT_COORDINATOR));
  expect(await server.signal("SIGTERM")).toBe(0);
  expect([await user.members(), user.proxy.seen(Api.LeaveGroup).length]).toEqual([[], 2]);
});
