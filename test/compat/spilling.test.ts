import { beforeAll, describe, expect, test } from "vitest";
import { Cause } from "../../gen/sublet/v1/admin_pb.js";
import { NackAction } from "../../gen/sublet/v1/dispatch_pb.js";
import { uniqueName } from "../support/java-client.js";
import { ids, offsets } from "../support/puller.js";
import { type Build, built, CURRENT, RELEASES } from "../support/release.js";
import { balanced } from "../support/replicas.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { ackDurably, drain, isOpen, OPEN, StoredState, scatter, scattered, TOTAL } from "../support/spilling.js";
import { eventually, range, sorted, until } from "../support/until.js";
import { expectUsableBy, historyOf, SESSION_MS, type Side } from "./group-history.js";

describe.each(RELEASES)("a partition that outgrows its checkpoint, with $version", (named) => {
  let release: Build;
  beforeAll(async () => {
    release = await built(named);
  });

  /** A queue whose last partition has all the messages. */
  async function prepare(partitions: number) {
    const [queue, namespace] = [await kafka.createTopic({ partitions }), uniqueName()];
    const partition = partitions - 1;
    await kafka.produce(
      queue,
      range(TOTAL).map(() => ({ partition })),
    );
    const start = (side: Side) => {
      const { cli } = side === "new" ? CURRENT : release;
      return serve(queue, { lease: "1h" }, { cli, namespace, kafka: { sessionTimeout: `${SESSION_MS[side]}ms` } });
    };
    const checkHistory = async () => {
      const { commits } = await historyOf(`${namespace}.${queue}`);
      await expectUsableBy(
        release,
        commits.filter(({ sides }) => sides.has("released")),
      );
    };
    return { queue, partition, start, checkHistory, state: new StoredState(kafka, namespace, queue, partition) };
  }

  /** A new replica by itself, with a spilled partition whose open messages are all ready. */
  async function spilled() {
    const prepared = await prepare(1);
    const { queue, start, state } = prepared;
    const fresh = await start("new");
    const held = await scattered(fresh, scatter(fresh, queue));
    await until(async () => (await fresh.admin.describeQueue({ queue })).workers.length === 0);
    await fresh.dispatch.nack({ leaseIds: ids(held), action: NackAction.RELEASE });
    expect(await state.format()).toBe("sublet2");
    return { ...prepared, fresh };
  }

  // The first to start leads the group and keeps partition 0.
  test.each([
    { sides: ["released", "new"], partitions: 2 },
    { sides: ["new", "released"], partitions: 1 },
  ] as const)("spills only once the released replica has left, where the $sides.0 one leads", async (shape) => {
    const { queue, partition, start, checkHistory, state } = await prepare(shape.partitions);
    const servers = [await start(shape.sides[0]), await start(shape.sides[1])];
    const [fresh, old] = shape.sides[0] === "new" ? servers : [servers[1], servers[0]];
    await balanced(servers, queue);
    expect((await fresh.lag(queue)).partitions[partition].replica).toBe(fresh.address);

    const worker = scatter(fresh, queue);
    await eventually(async () =>
      expect(await fresh.admin.explain({ queue })).toMatchObject({
        cause: Cause.CHECKPOINT_FULL,
        advice: expect.stringContaining("a replica of an earlier release is in the group"),
      }),
    );
    await ackDurably(
      fresh,
      worker.leases.filter((lease) => !isOpen(lease)),
    );
    expect(worker.leases.length).toBeLessThan(TOTAL);
    expect([await state.format(), await state.hasTopic()]).toEqual(["sublet1", false]);

    expect(await old.signal("SIGTERM")).toBe(0);
    await scattered(fresh, worker);
    expect(sorted(offsets(worker.leases))).toEqual(range(TOTAL));
    expect(await state.format()).toBe("sublet2");
    await checkHistory();
  });

  test("loses nothing in a rolling rollback, and is stored for the release from the moment that one joins", async () => {
    const { queue, start, checkHistory, state, fresh } = await spilled();
    const old = await start("released");
    await until(async () => (await state.format()) === "sublet1");
    await eventually(async () => expect(await state.liveKeys()).toEqual([]));
    expect(await fresh.signal("SIGTERM")).toBe(0);

    await balanced([old], queue);
    const delivered = await drain(old, queue);
    expect(delivered.filter((offset) => OPEN.has(offset))).toEqual([...OPEN]);
    // The checkpoint keeps as many of the oldest finishes as it has room for.
    expect(delivered.filter((offset) => offset < 5000)).toEqual([...OPEN].filter((offset) => offset < 5000));
    await checkHistory();
  });

  test("is replayed from its committed offset by a release that starts after the new build has stopped", async () => {
    const { queue, start, checkHistory, fresh } = await spilled();
    expect(await fresh.signal("SIGTERM")).toBe(0);
    expect(await drain(await start("released"), queue)).toEqual(range(TOTAL));
    await checkHistory();
  });
});
