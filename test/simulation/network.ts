import type { SimulatedServer } from "./simulated-server.js";
import type { Stage } from "./stage.js";
import type { Wire, WireListener } from "./sublet.js";

export const MAX_LINK_MS = 4;

/** One end of a link. */
class End {
  listener: WireListener | undefined;
  isOpen = true;
  /** When the last thing that is on its way here arrives. */
  lastAtMs = 0;

  constructor(readonly server: SimulatedServer | undefined) {}
}

interface Link {
  readonly ends: readonly [End, End];
  /** Nothing gets through any more, and neither end is told. */
  isSilent: boolean;
}

/** The links between replicas. Frames arrive in order, or not at all from some point on. */
export class Network {
  private readonly links = new Set<Link>();
  private readonly holes = new Set<readonly SimulatedServer[]>();

  constructor(private readonly stage: Stage) {}

  dial(from: SimulatedServer, address: string, listener: WireListener): Wire {
    const to = this.stage.live.find((server) => server.address === address);
    const [near, far] = [new End(from), new End(to)];
    const link = { ends: [near, far] as const, isSilent: false };
    link.isSilent = [...this.holes].some((hole) => joins(link, hole));
    this.links.add(link);
    near.listener = listener;
    if (!link.isSilent) far.listener = to?.replica.acceptLink(this.wire(link, far, near));
    if (to === undefined) this.close(link, far, "refused");
    return this.wire(link, near, far);
  }

  /** As a process's sockets do when it ends. What it has sent still arrives. */
  closeAll(server: SimulatedServer) {
    for (const link of [...this.links])
      for (const end of link.ends) if (end.server === server) this.close(link, end, "the socket closed");
  }

  /** Resets some of a server's links, with the loss of what is on its way. */
  cut(server: SimulatedServer) {
    for (const link of [...this.links]) if (joins(link, [server]) && this.stage.chance.happens(0.7)) this.reset(link);
    this.stage.judge.loseLeases(0);
  }

  /** Drops all traffic between two servers for a while. Links that have lost any are then reset. */
  blackHole(pair: readonly SimulatedServer[], forMs: number) {
    this.holes.add(pair);
    for (const link of this.links) link.isSilent ||= joins(link, pair);
    this.stage.judge.loseLeases(forMs);
    this.stage.time.after(forMs, () => {
      this.holes.delete(pair);
      for (const link of [...this.links]) if (link.isSilent && joins(link, pair)) this.reset(link);
    });
  }

  private wire(link: Link, from: End, to: End): Wire {
    const wire: Wire = {
      close: (why) => this.close(link, from, why),
      send: (frame) => {
        this.stage.judge.work.frames++;
        if (!from.isOpen || link.isSilent) return;
        const text = JSON.stringify(frame.items);
        this.carry(to, () => {
          if (to.isOpen && !link.isSilent) to.listener?.frame({ ...frame, items: JSON.parse(text) });
        });
      },
    };
    return wire;
  }

  private close(link: Link, from: End, why: string) {
    for (const end of link.ends) if (end === from || !link.isSilent) this.tellClosed(end, why);
    from.isOpen = false;
    if (!link.isSilent) this.links.delete(link);
  }

  private reset(link: Link) {
    link.isSilent = true;
    this.links.delete(link);
    for (const end of link.ends) this.tellClosed(end, "the connection was reset");
  }

  private tellClosed(end: End, why: string) {
    this.carry(end, () => {
      const { listener } = end;
      end.isOpen = false;
      end.listener = undefined;
      listener?.closed(why);
    });
  }

  private carry(to: End, arrive: () => void) {
    const { time, chance } = this.stage;
    to.lastAtMs = Math.max(to.lastAtMs, time.nowMs + chance.between(0, MAX_LINK_MS));
    to.server?.clock.after(to.lastAtMs - time.nowMs, arrive);
  }
}

function joins({ ends }: Link, servers: readonly SimulatedServer[]) {
  return servers.every((server) => ends.some((end) => end.server === server));
}
