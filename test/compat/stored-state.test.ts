import { durationMs } from "@bufbuild/protobuf/wkt";
import { beforeAll, describe, expect, test } from "vitest";
import { MessageState, Resolution } from "../../gen/sublet/v1/admin_pb.js";
import { IdleReason, NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { uniqueName } from "../support/java-client.js";
import { acker, idleBecause, ids, ms, numberOf, offsets, Puller, text } from "../support/puller.js";
import { type Build, built, CURRENT, RELEASES } from "../support/release.js";
import { balanced } from "../support/replicas.js";
import { launch, restart } from "../support/serve.js";
import type { ServerProcess } from "../support/server-process.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, seeded, sorted, until } from "../support/until.js";

const HOUR_MS = 3_600_000;
/** A stop with live leases takes all of it. This is the shortest that leaves the last commit its whole 2 s. */
const GRACE = "4500ms";

describe.each(RELEASES)("what is stored in Kafka, with $version", (named) => {
  let release: Build;
  beforeAll(async () => {
    release = await built(named);
  });

  describe.each(["an upgrade", "a rollback"])("%s", (direction) => {
    const builds = () => (direction === "an upgrade" ? [release, CURRENT] : [CURRENT, release]);
    const write = (queue: string, policy = {}) =>
      serve(
        queue,
        { lease: "1h", ...policy },
        { cli: builds()[0].cli, namespace: uniqueName(), shutdownGrace: GRACE, kafka: { sessionTimeout: "6s" } },
      );
    const open = (writer: ServerProcess, signal: NodeJS.Signals = "SIGTERM") =>
      restart(writer, signal, { cli: builds()[1].cli });
    /** The reader joins the group before the writer leaves it. */
    const roll = async (writer: ServerProcess, queue: string) => {
      const reader = await launch({ ...writer.options, cli: builds()[1].cli });
      await balanced([writer, reader], queue);
      await writer.signal("SIGTERM");
      await balanced([reader], queue);
      return reader;
    };
    const drained = (server: ServerProcess, queue: string) =>
      eventually(async () => expect(await server.lag(queue)).toMatchObject({ totalLag: 0 }));

    test.each(["SIGTERM", "SIGKILL"] as const)("keeps sparse acks after %s", async (signal) => {
      const queue = await kafka.topicWith(6000);
      const writer = await write(queue);
      const leases = await new Puller(writer, { queue, maxMessages: 6000, limit: 6000n }).got(6000);
      // Lone offsets, a run and a fine mix, which are the three kinds of token in a checkpoint.
      const random = seeded(1);
      const isOpen = (offset: number) =>
        offset % 500 === 7 || (offset >= 1200 && offset < 1500) || (offset >> 10 === 3 && random() < 0.5);
      const left = new Set(range(6000).filter(isOpen));
      const idsOf = (areLeft: boolean) => ids(leases.filter(({ offset }) => left.has(Number(offset)) === areLeft));
      await writer.dispatch.nack({ leaseIds: idsOf(true), action: NackAction.RELEASE });
      expect((await writer.dispatch.ack({ leaseIds: idsOf(false), waitForCommit: true })).failures).toEqual([]);

      const reader = await open(writer, signal);
      const worker = acker(reader, { queue });
      await worker.got(left.size);
      await drained(reader, queue);
      expect(sorted(offsets(worker.leases))).toEqual([...left]);
    });

    test("keeps delays, attempts and live leases, and the keys that wait behind them", async () => {
      const queue = await kafka.topicWith(8, { keys: 4 });
      const writer = await write(queue, { ordering: "key" });
      const take = async (server: ServerProcess) =>
        (await new Puller(server, { queue, limit: 1n, maxMessages: 1 }).got(1))[0];
      const [live, extended, once, first] = await new Puller(writer, { queue, limit: 4n }).got(4);
      let thrice = first;
      while (thrice.attempt < 3) {
        await writer.dispatch.nack({ leaseIds: [thrice.id], delay: ms(1) });
        thrice = await take(writer);
      }
      const sinceMs = Date.now();
      await writer.dispatch.extend({ leaseIds: [extended.id], leaseDuration: ms(2 * HOUR_MS) });
      await writer.dispatch.nack({ leaseIds: [once.id], delay: ms(3 * HOUR_MS) });
      await writer.dispatch.nack({ leaseIds: [thrice.id], delay: ms(4 * HOUR_MS) });

      const reader = await open(writer);
      await idleBecause(reader, queue, IdleReason.WAITING_ON_KEYS_OR_RETRIES);
      const messages = (await reader.admin.listMessages({ queue })).messages.slice(0, 4);
      const hoursOf = ({ dueIn = ms(0) }) => (durationMs(dueIn) + Date.now() - sinceMs) / HOUR_MS;
      expect(messages.map((message) => [message.state, message.attempts, hoursOf(message)])).toEqual([
        [MessageState.LEASED, 1, expect.closeTo(1, 1)],
        [MessageState.LEASED, 1, expect.closeTo(2, 1)],
        [MessageState.DELAYED, 1, expect.closeTo(3, 1)],
        [MessageState.DELAYED, 3, expect.closeTo(4, 1)],
      ]);

      const worker = acker(reader, { queue });
      const leaseIds = ids([live, extended]);
      expect((await reader.dispatch.extend({ leaseIds })).failures).toEqual([]);
      expect((await reader.dispatch.ack({ leaseIds, waitForCommit: true })).failures).toEqual([]);
      expect(sorted(offsets(await worker.got(2)))).toEqual([4, 5]);
      for (const { offset } of [once, thrice])
        await reader.admin.resolveMessage({ queue, offset, action: Resolution.RETRY });
      await drained(reader, queue);
      expect(worker.leases.map(({ offset, attempt }) => `${offset} #${attempt}`).sort()).toEqual([
        "2 #2",
        "3 #4",
        ...range(4, 4).map((offset) => `${offset} #1`),
      ]);
    });

    test("keeps more live leases than a checkpoint can list", async () => {
      const queue = await kafka.topicWith(3001);
      const writer = await write(queue);
      const leases = await new Puller(writer, { queue, maxMessages: 3000, limit: 3000n }).got(3000);

      // By itself, the new build would put them in the state topic, which the release cannot read.
      const reader = await (direction === "a rollback" ? roll(writer, queue) : open(writer));
      const worker = acker(reader, { queue });
      await worker.got(1);
      expect((await reader.dispatch.ack({ leaseIds: ids(leases) })).failures).toEqual([]);
      await drained(reader, queue);
      expect(offsets(worker.leases)).toEqual([3000]);
    });

    test("keeps a pause, and the settings and queues that the API made, changed and removed", async () => {
      const queue = await kafka.topicWith(4, { partitions: 2 });
      const [made, matched, deleted] = range(3).map(() => uniqueName());
      const writer = await write(queue);
      const config = {
        topics: [queue],
        partitions: [1],
        group: uniqueName(),
        startFrom: "2020-01-31T08:00:00Z",
        onOffsetOutOfRange: "fail",
        ordering: "partition",
        lease: ms(90_500),
        maxLease: ms(HOUR_MS),
        maxAttempts: 0,
        backoff: { initial: ms(250), max: ms(48 * HOUR_MS), multiplier: 1.5 },
        deadLetterTopic: uniqueName(),
        outageBrake: false,
        rateLimit: 12.5,
        maxInFlight: 3,
        filter: "value > 1.0",
      };
      await writer.admin.createQueue({ queue: made, config });
      await writer.admin.createQueue({ queue: matched, config: { topicPattern: `^${queue}$` } });
      await writer.admin.createQueue({ queue: deleted, config: { topics: [queue] } });
      await writer.admin.deleteQueue({ queue: deleted });
      const paths = ["max_attempts", "backoff.max", "rate_limit"];
      await writer.admin.updateQueue({ queue, config, updateMask: { paths } });
      await writer.admin.updateQueue({ queue, config: {}, updateMask: { paths: ["rate_limit"] } });
      for (const name of [queue, made]) await writer.admin.pauseQueue({ queue: name });
      await writer.admin.resumeQueue({ queue: made });

      // Through the release's client, so that fields which came later are left out of the comparison.
      const { connect } = await release.library();
      const describeAll = async ({ url }: ServerProcess) => {
        const { admin, close } = connect({ server: url });
        try {
          const all = [];
          for (const { name, paused } of (await admin.listQueues({})).queues) {
            const { config, fromFile, overridden } = await admin.describeQueue({ queue: name });
            const known = JSON.stringify(config, (key, value) =>
              key === "$unknown" ? undefined : typeof value === "bigint" ? String(value) : value,
            );
            all.push([name, { paused, fromFile, overridden: overridden.sort(), config: JSON.parse(known) }]);
          }
          return Object.fromEntries(all);
        } finally {
          close();
        }
      };
      const before = await describeAll(writer);
      expect(Object.keys(before).sort()).toEqual([queue, made, matched].sort());
      expect(before[queue]).toMatchObject({ paused: true, overridden: ["backoff.max", "maxAttempts"] });

      const reader = await open(writer);
      await eventually(async () => expect(await describeAll(reader)).toEqual(before));
      await idleBecause(reader, queue, IdleReason.PAUSED);
      expect((await acker(reader, { queue: made }).got(1)).map(numberOf)).toEqual([3]);
      await reader.admin.resumeQueue({ queue });
      expect(sorted((await acker(reader, { queue }).got(4)).map(numberOf))).toEqual(range(4));
    });

    test("keeps dead letters, which of them were handled, and redriven messages that are open", async () => {
      const queue = await kafka.createTopic();
      await kafka.produce(
        queue,
        range(8).map((n) => ({ key: `k${n}`, value: `${n}`, headers: [["h", `x${n}`]] })),
      );
      const writer = await write(queue);
      const originals = await new Puller(writer, { queue, limit: 8n }).got(8);
      await writer.dispatch.nack({ leaseIds: ids(originals), action: NackAction.REJECT, error: "bad" });
      await drained(writer, queue);
      const { deadLetters } = await writer.admin.listDeadLetters({ queue });
      const letters = (...numbers: number[]) => numbers.map((n) => deadLetters[n].id);
      await writer.admin.discardDeadLetters({ queue, ids: letters(0, 6) });
      await writer.admin.redrive({ queue, ids: letters(2, 3, 4) });
      const redriven = await new Puller(writer, { queue, limit: 3n }).got(3);
      expect(redriven.map(numberOf)).toEqual([2, 3, 4]);
      const [released, acked, live] = ids(redriven);
      await writer.dispatch.nack({ leaseIds: [released], action: NackAction.RELEASE });
      await writer.dispatch.ack({ leaseIds: [acked] });

      const reader = await open(writer);
      const left = await until(() => reader.admin.listDeadLetters({ queue }));
      const facts = (letter: (typeof deadLetters)[number]) => {
        const { id, attempts, error, failedAtMs, record } = letter;
        return [id, attempts, error, failedAtMs, record?.topic, record?.offset, record?.timestampMs, record?.headers];
      };
      expect(left.deadLetters.map(facts)).toEqual([1, 5, 7].map((n) => facts(deadLetters[n])));
      expect(await reader.admin.redrive({ queue, ids: letters(0, 2, 3, 4, 6) })).toMatchObject({ count: 0n });

      const worker = new Puller(reader, { queue });
      const [again] = await worker.got(1);
      expect([text(again.key), text(again.value)]).toEqual(["k2", "2"]);
      expect(again.headers.map(({ key, value }) => [key, text(value)])).toEqual([
        ["h", "x2"],
        ["__sublet.origin", `${queue}:0:2`],
      ]);
      expect((await reader.dispatch.ack({ leaseIds: [live, again.id] })).failures).toEqual([]);
      expect(await reader.admin.redrive({ queue, all: true })).toMatchObject({ count: 3n });
      await reader.dispatch.ack({ leaseIds: ids((await worker.got(4)).slice(1)) });
      await eventually(async () => expect(await reader.lag(queue)).toMatchObject({ totalBacklog: 0 }));
      expect(worker.leases.map(numberOf)).toEqual([2, 1, 5, 7]);
    });
  });
});
