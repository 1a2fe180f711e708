import type { Dial, Wire, WireListener } from "../../src/cluster/links/link.js";
import { resolveTexts } from "../../src/config/queue-texts.js";
import type { GroupListener } from "../../src/log/log.js";
import type { MemoryMember } from "../../src/memory/memory-group.js";
import type { Queue } from "../../src/server/queue-set.js";
import { Replica } from "../../src/server/replica.js";
import { ProcessClock } from "./fake-time.js";
import { faultyLog } from "./faulty-log.js";
import type { World } from "./world.js";

const SESSION_MS = 1000;
export const MAX_LINK_MS = 4;

/** The real replica, with a simulated process around it. */
export class SimulatedServer {
  readonly clock: ProcessClock;
  readonly replica: Replica;
  /** Ends each link and worker's stream that it has, as a dead process's sockets do. */
  readonly sockets = new Set<() => void>();
  stopping = false;
  private member!: MemoryMember;
  private listener!: GroupListener;

  constructor(
    private readonly world: World,
    readonly address: string,
  ) {
    this.clock = new ProcessClock(world.time, world.between(0, 1e6));
    const log = faultyLog(world, this.clock, (member, listener) => {
      this.member = member;
      this.listener = listener;
    });
    const identity = { replicaId: `${address}-${world.between(0, 1e9)}`, address, weight: 1 };
    this.replica = new Replica(
      world.settings,
      { log, clock: this.clock, random: world.random, logger: world.logger, identity },
      this.dial,
      resolveTexts.bind(null, "sublet"),
    );
    this.replica.start();
  }

  get queue() {
    return (this.replica.queues.byName.get("jobs") as Queue).runner;
  }

  crash() {
    this.world.checker.upset();
    this.exit();
    this.world.time.after(SESSION_MS, () => this.member.leave());
  }

  async stop() {
    this.stopping = true;
    // Outside the group it cannot commit, so this is no clean stop.
    if (!this.member.isLive) this.world.checker.upset(25_000);
    await this.replica.drain(this.world.between(0, 1500));
    await this.replica.stop(20_000);
    this.exit();
  }

  /** Frozen past its session, so that it wakes believing that it still has its partitions. */
  freeze(forMs: number) {
    const { time, checker } = this.world;
    checker.upset(forMs + SESSION_MS);
    this.clock.freeze();
    time.after(Math.min(forMs, SESSION_MS), () => this.member.leave());
    time.after(forMs, () => this.clock.thaw());
    time.after(forMs + 20, () => this.clock.soon(() => this.rejoin()));
  }

  /** Dropped from the group while it runs. */
  expire() {
    this.world.checker.upset(SESSION_MS);
    void this.member.leave();
    this.clock.after(this.world.between(0, 300), () => this.rejoin());
  }

  private rejoin() {
    if (this.stopping || this.member.isLive || this.member.wanted.length === 0) return;
    this.listener.lost();
    this.member.subscribe(this.member.wanted);
  }

  private exit() {
    this.clock.dead = true;
    for (const close of [...this.sockets]) close();
  }

  private readonly dial: Dial = (address, near) => {
    const { world } = this;
    const target = world.servers.find((server) => server.address === address && !server.clock.dead);
    let open = true;
    let far: WireListener | undefined;
    /** Keeps order, as a stream does. */
    const channel = (to: ProcessClock | undefined) => {
      let lastAtMs = 0;
      return (deliver: () => void) => {
        lastAtMs = Math.max(lastAtMs, world.time.nowMs + world.between(0, MAX_LINK_MS));
        to?.after(lastAtMs - world.time.nowMs, deliver);
      };
    };
    const [out, back] = [channel(target?.clock), channel(this.clock)];
    const close = (why = "the socket closed") => {
      if (!open) return;
      open = false;
      this.sockets.delete(close);
      target?.sockets.delete(close);
      world.links.delete(close);
      out(() => far?.closed(why));
      back(() => near.closed(why));
    };
    const end = (pass: typeof out, listener: () => WireListener | undefined): Wire => ({
      close,
      send({ items, leases }) {
        const text = JSON.stringify(items);
        if (open) pass(() => listener()?.frame({ items: JSON.parse(text), leases }));
      },
    });
    far = target?.replica.acceptLink(end(back, () => near));
    for (const set of [this.sockets, target?.sockets, world.links]) set?.add(close);
    if (target === undefined) close("refused");
    return end(out, () => far);
  };
}
