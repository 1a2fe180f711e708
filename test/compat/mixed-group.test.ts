import { beforeAll, describe, expect, test } from "vitest";
import { Cause, Resolution } from "../../gen/sublet/v1/admin_pb.js";
import { IdleReason, type Lease, NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { uniqueName } from "../support/java-client.js";
import { startWorker } from "../support/library.js";
import { acker, idleBecause, ms, numberOf, Puller } from "../support/puller.js";
import { type Build, built, CURRENT, RELEASES } from "../support/release.js";
import { balanced } from "../support/replicas.js";
import { RunPuller } from "../support/run-puller.js";
import type { ServerProcess } from "../support/server-process.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { eventually, range, sorted, until } from "../support/until.js";
import { expectUsableBy, historyOf, SESSION_MS, type Side } from "./group-history.js";

describe.each(RELEASES)("a replica of $version beside a new one", (named) => {
  let release: Build;
  beforeAll(async () => {
    release = await built(named);
  });

  describe.each([
    ["released", "new"],
    ["new", "released"],
  ] as [Side, Side][])("where the %s one leads", (leader, follower) => {
    /** The first to start leads the group and keeps partition 0, so it also lends permits and carries out redrives. */
    async function startPair(queue: string, policy = {}) {
      const [namespace, group] = [uniqueName(), uniqueName()];
      const servers: ServerProcess[] = [];
      for (const side of [leader, follower]) {
        const { cli } = side === "new" ? CURRENT : release;
        const settings = { cli, namespace, kafka: { sessionTimeout: `${SESSION_MS[side]}ms` } };
        servers.push(await serve(queue, { group, lease: "1h", ...policy }, settings));
        await balanced(servers, queue);
      }
      expect((await servers[0].lag(queue)).partitions).toMatchObject(
        servers.map(({ address }) => ({ replica: address })),
      );
      const checkHistory = async () => {
        const { commits, mixedLeaders } = await historyOf(group);
        expect(mixedLeaders).toEqual([leader]);
        await expectUsableBy(release, commits);
      };
      return { servers, checkHistory };
    }

    test("workers on the new replica alone get leases, although the released one holds all the permits", async () => {
      const queue = await kafka.createTopic({ partitions: 2 });
      const { servers } = await startPair(queue, { maxInFlight: 4 });
      const [fresh, old] = leader === "new" ? [0, 1] : [1, 0];
      for (const partition of [old, fresh]) {
        await kafka.produce(
          queue,
          range(50).map(() => ({ partition })),
        );
        await until(async () => (await servers[fresh].lag(queue)).partitions[partition].ready === 50);
      }
      expect(await acker(servers[fresh], { queue }).got(100)).toHaveLength(100);
    });

    test("the new library drains a backlog through either, with its acks sent to either", async () => {
      const queue = await kafka.createTopic({ partitions: 2 });
      const { servers, checkHistory } = await startPair(queue);
      const drained = () => until(async () => (await servers[0].lag(queue)).totalLag === 0);
      for (const [index, server] of servers.entries()) {
        await kafka.fill(queue, 30_000);
        const seen: number[] = [];
        const worker = startWorker(
          { server: server.url, queue, concurrency: 1000 },
          (job) => void seen.push(numberOf(job)),
        );
        await drained();
        await worker.stop();
        expect([seen.length, new Set(seen).size, worker.events]).toEqual([30_000, 30_000, []]);

        await kafka.fill(queue, 30_000);
        const dispatch = { ...servers[1 - index].dispatch, pull: server.dispatch.pull };
        const puller = new RunPuller({ dispatch }, { queue, maxMessages: 2000 });
        await drained();
        puller.stop();
        expect(puller.leases).toHaveLength(30_000);
        expect(puller.inRuns.size > 0).toBe([leader, follower][index] === "new");
        await until(async () => (await server.admin.describeQueue({ queue })).workers.length === 0);
      }
      await checkHistory();
    });

    test("each forwards leases, settlements and admin calls to the other", async () => {
      const queue = await kafka.createTopic({ partitions: 2 });
      const { servers, checkHistory } = await startPair(queue);
      for (const [caller, owner, partition] of [
        [servers[0], servers[1], 1],
        [servers[1], servers[0], 0],
      ] as const) {
        const { admin, dispatch } = caller;
        const ofOwner = <T extends { topic: string; partition: number }>({ partitions }: { partitions: T[] }) =>
          partitions.find((each) => each.topic === queue && each.partition === partition);
        await kafka.produce(
          queue,
          range(5).map((n) => ({ partition, value: `${n}` })),
        );
        const puller = new Puller(caller, { queue, workerId: "far" });
        const [held, acked, delayed, rejected, skipped] = await puller.got(5);
        for (const { failures } of [
          await dispatch.extend({ leaseIds: [held.id], leaseDuration: ms(7_200_000) }),
          await dispatch.ack({ leaseIds: [acked.id], waitForCommit: true }),
          await dispatch.nack({ leaseIds: [delayed.id], delay: ms(3_600_000), error: "later" }),
          await dispatch.nack({ leaseIds: [rejected.id], action: NackAction.REJECT, error: "bad" }),
        ])
          expect(failures).toEqual([]);
        await admin.resolveMessage({ queue, topic: queue, partition, offset: skipped.offset, action: Resolution.SKIP });
        await eventually(() => expect(puller.lost).toEqual([skipped.id]));

        const lag = { replica: owner.address, lag: 5n, backlog: 2n, leased: 1n, delayed: 1n };
        await eventually(async () => expect(ofOwner(await admin.getLag({ queue }))).toMatchObject(lag));
        expect(ofOwner(await admin.explain({ queue }))).toMatchObject({
          cause: Cause.MESSAGE_HELD,
          blocker: { offset: 0n, workerId: "far" },
        });
        expect((await admin.listMessages({ queue })).messages).toMatchObject([
          { partition, offset: 0n },
          { partition, offset: 2n, lastError: "later" },
        ]);
        expect(await owner.admin.describeQueue({ queue })).toMatchObject({
          replicas: [{ error: "" }, { error: "" }],
          workers: expect.arrayContaining([expect.objectContaining({ workerId: "far", replica: caller.address })]),
        });
        await dispatch.ack({ leaseIds: [held.id] });
        puller.close();
        await until(async () => (await admin.describeQueue({ queue })).workers.length === 0);

        await admin.pauseQueue({ queue });
        await idleBecause(owner, queue, IdleReason.PAUSED);
        const offsets = { partitions: [{ topic: queue, partition, offset: 3n }] };
        expect(await admin.seek({ queue, target: { case: "offsets", value: offsets } })).toMatchObject({
          partitions: [{ partition, previousOffset: 2n, offset: 3n, replayed: 2n, skipped: 1n, error: "" }],
        });
        expect(await admin.redrive({ queue, all: true })).toMatchObject({ count: 1n });
        await eventually(async () => expect((await owner.admin.listDeadLetters({ queue })).deadLetters).toEqual([]));
        await admin.resumeQueue({ queue });

        const worker = acker(owner, { queue });
        await worker.got(3);
        await eventually(async () => expect(await caller.lag(queue)).toMatchObject({ totalBacklog: 0 }));
        expect(sorted(worker.leases.map(numberOf))).toEqual([3, 3, 4]);
        worker.close();
        await until(async () => (await admin.describeQueue({ queue })).workers.length === 0);
        await balanced(servers, queue);
      }
      await checkHistory();
    });

    test("they share one maxInFlight and one rateLimit", async () => {
      const [MAX_IN_FLIGHT, PER_SECOND, COUNT] = [4, 40, 100];
      const queue = await kafka.createTopic({ partitions: 2 });
      const { servers, checkHistory } = await startPair(queue, { maxInFlight: MAX_IN_FLIGHT });
      await kafka.fill(queue, 60);
      const held: Lease[] = [];
      let most = 0;
      const holders = servers.map(
        (server) =>
          new Puller(server, { queue }, (leases) => {
            most = Math.max(most, held.push(...leases));
          }),
      );
      await until(() => held.length >= MAX_IN_FLIGHT);
      for (const done of range(60))
        await servers[done % 2].dispatch.ack({ leaseIds: [(await until(() => held.shift())).id] });
      expect(most).toBe(MAX_IN_FLIGHT);
      expect(sorted(holders.flatMap(({ leases }) => leases.map(numberOf)))).toEqual(range(60));
      for (const holder of holders) holder.close();

      const change = { config: { rateLimit: PER_SECOND }, updateMask: { paths: ["rate_limit", "max_in_flight"] } };
      await servers[1].admin.updateQueue({ queue, ...change });
      for (const { admin } of servers) {
        await eventually(async () =>
          expect(await admin.describeQueue({ queue })).toMatchObject({ config: change.config, workers: [] }),
        );
      }
      await kafka.fill(queue, COUNT);
      const startedAtMs = performance.now();
      const workers = servers.map((server) => acker(server, { queue }));
      const leases = () => workers.flatMap((worker) => worker.leases);
      await until(() => leases().length >= COUNT);
      // A busy machine can only lower the rate. With a limit each, it would be twice as high.
      expect(COUNT / ((performance.now() - startedAtMs) / 1000)).toBeLessThan(PER_SECOND * 1.25);
      expect(sorted(leases().map(numberOf))).toEqual(range(COUNT));
      await checkHistory();
    });
  });
});
