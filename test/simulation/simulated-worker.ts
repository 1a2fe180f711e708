import type { Lease } from "../../src/core/lease/lease.js";
import type { Settlement } from "../../src/queue/settlement.js";
import type { SimulatedServer } from "./simulated-server.js";
import type { World } from "./world.js";

/** Pulls from any server and settles on any other. While faults are on it is slow, forgetful and repeats itself. */
export class SimulatedWorker {
  private readonly maxMessages: number;
  private readonly leaseMs: number;
  private readonly held = new Set<string>();

  constructor(private readonly world: World) {
    this.maxMessages = world.between(2, 8);
    this.leaseMs = world.between(200, 1500);
    void this.run();
  }

  private async run() {
    for (
      const { world } = this;
      ;
      await new Promise<void>((resolve) => world.time.after(world.between(10, 150), resolve))
    ) {
      const server = world.anyServer();
      if (server !== undefined) await this.pull(server);
    }
  }

  private async pull(server: SimulatedServer) {
    const { world, maxMessages, leaseMs } = this;
    const { checker } = world;
    const releaseOnDisconnect = world.fault(0.2);
    const options = {
      workerId: "",
      maxMessages,
      maxBytes: world.pick([700, 1e6]),
      leaseMs,
      limit: world.fault(0.2) ? world.between(1, 9) : Infinity,
      releaseOnDisconnect,
    };
    const pull = server.queue.pull(options, Infinity, [...this.held]);
    const record = checker.openStream(maxMessages);
    const mine = new Set(this.held);
    let cut = () => {};
    const broken = new Promise<undefined>((resolve) => {
      cut = () => resolve(undefined);
    });
    server.sockets.add(cut);
    if (world.fault(0.3) || releaseOnDisconnect) world.time.after(world.between(0, 2000), cut);
    for (;;) {
      const update = await Promise.race([pull.next(), broken]);
      if (update === undefined) {
        if (releaseOnDisconnect) for (const id of mine) this.letGo(id);
        server.clock.soon(() => pull.abandon());
      }
      if (update?.kind !== "delivery") break;
      for (const lease of update.leases) {
        const { offset, value } = lease.message;
        if (
          !Buffer.from(value ?? [])
            .toString()
            .startsWith(`${lease.partition}/${offset} `)
        )
          checker.fail(`P7: ${lease.id} has another message's value`);
      }
      for (const id of update.lostLeaseIds) this.letGo(id);
      for (const lease of update.leases) {
        checker.leased(record, { ...lease, id: lease.id, offset: lease.message.offset });
        mine.add(lease.id);
        if (update.lostLeaseIds.includes(lease.id)) this.letGo(lease.id);
        else this.start(lease);
      }
    }
    server.sockets.delete(cut);
  }

  private letGo(id: string) {
    this.held.delete(id);
    this.world.checker.ended(id);
  }

  private start({ id }: Lease) {
    const { world } = this;
    this.held.add(id);
    if (world.wantsHostage) {
      world.wantsHostage = false;
      world.hostage = id;
    }
    if (world.fault(0.04)) return void world.time.after(this.leaseMs * 2, () => this.letGo(id));
    const step = () => {
      if (world.hostage === id || world.fault(0.1)) {
        const answered = world.checker.extending(id, this.leaseMs);
        void this.send(id, { verb: "extend", durationMs: this.leaseMs }).then((reason) =>
          answered(reason === undefined),
        );
        world.time.after(this.leaseMs / 3, step);
        return;
      }
      this.finish(id);
      // The same again, or the opposite, long after.
      if (world.fault(0.1)) world.time.after(world.between(0, 3000), () => this.finish(id));
    };
    world.time.after(world.fault(0.05) ? this.leaseMs * 1.2 : world.between(0, 60), step);
  }

  private finish(id: string) {
    const { world } = this;
    this.letGo(id);
    if (world.fault(0.25)) {
      const nack = world.pick([
        { action: "retry" },
        { action: "retry" },
        { action: "retry", delayMs: world.between(0, 2000) },
        { action: "release" },
        { action: "reject" },
      ] as const);
      void this.send(id, { verb: "nack", nack: { error: "no", ...nack } });
      return;
    }
    const waitForCommit = world.random() < 0.5;
    const answered = world.checker.acking(id);
    void this.send(id, { verb: "ack", waitForCommit }).then((reason) => {
      if (reason === undefined) answered(waitForCommit ? "committed" : "taken");
      else if (reason === "leased-again" || reason === "stale-epoch") answered("refused");
    });
  }

  private async send(id: string, settlement: Settlement) {
    const replica = this.world.anyServer()?.replica;
    return replica === undefined ? "no server" : (await replica.settle(replica.route([id]), settlement))[0]?.reason;
  }
}
