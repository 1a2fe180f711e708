import { randomUUID } from "node:crypto";
import { expect, onTestFinished } from "vitest";
import type { OtherGroupType } from "../../src/doctor/facts.js";
import { Channel } from "../../src/kafka/channel.js";
import { Encoder } from "../../src/kafka/kafkajs/internals.js";
import { eventually } from "./until.js";

const [JOIN, LEAVE] = [0, -1];
/** As the lengths of compact strings and arrays. */
const [NULL, EMPTY, ONE] = [0, 1, 2];
const NO_TAGS = 0;

const varints = (out: Encoder, ...values: number[]) => values.reduce((each, value) => each.writeUVarInt(value), out);

/** What follows the member's epoch in each type's heartbeat. */
const HEARTBEATS = {
  share: {
    apiKey: 76,
    version: 1,
    // No rack, and one topic.
    rest: (out: Encoder, topic: string) => varints(out, NULL, ONE).writeUVarIntString(topic),
  },
  streams: {
    apiKey: 88,
    version: 0,
    rest(out: Encoder, topic: string, isJoining: boolean) {
      // The epoch of its endpoints, no instance id or rack, and a rebalance timeout.
      varints(out.writeInt32(0), NULL, NULL).writeInt32(60_000);
      if (isJoining) {
        // A topology of one part, which reads the topic and has nothing else.
        varints(out.writeInt8(1).writeInt32(0), ONE).writeUVarIntString("0");
        varints(varints(out, ONE).writeUVarIntString(topic), EMPTY, EMPTY, EMPTY, EMPTY, EMPTY, NO_TAGS, NO_TAGS);
      } else out.writeInt8(-1);
      // No tasks, a process id, no endpoint, tags or offsets, and no wish to shut down.
      varints(out, EMPTY, EMPTY, EMPTY).writeUVarIntString(randomUUID()).writeInt8(-1);
      return varints(out, NULL, NULL, NULL).writeInt8(0);
    },
  },
};

/**
 * Makes a share or Streams group with one member, by a single heartbeat, since Kafka's jars lack the Streams client.
 * The member lasts for the broker's session timeout of 45 s. Gives what makes it leave.
 */
export async function joinOtherGroup(broker: string, type: OtherGroupType, group: string, topic: string) {
  const [host, port] = broker.split(":");
  const settings = { clientId: "other", requestTimeoutMs: 30_000 };
  const channel = new Channel({ host, port: Number(port) }, settings, { throttled() {}, closed() {} });
  onTestFinished(() => channel.close());
  const { apiKey, version, rest } = HEARTBEATS[type];
  const member = randomUUID();
  const beat = (epoch: number) =>
    eventually(async () => {
      const out = new Encoder().writeUVarInt(NO_TAGS).writeUVarIntString(group).writeUVarIntString(member);
      const answer = await channel.send({
        ...{ apiKey, apiName: `${type} heartbeat`, minVersion: version, maxVersion: version },
        encode: () => rest(out.writeInt32(epoch), topic, epoch === JOIN).writeUVarInt(NO_TAGS),
        // After the header's tagged fields and the throttle time.
        decode: (payload) => ({ errorCode: payload.readInt16BE(5) }),
      });
      expect(answer).toEqual({ errorCode: 0 });
    });
  await beat(JOIN);
  return () => beat(LEAVE);
}
