import { acceptLink } from "../cluster/links/incoming-link.js";
import type { Dial, Wire, WireListener } from "../cluster/links/link.js";
import { within } from "../log/clock.js";
import { LogError } from "../log/log-error.js";
import type { Surroundings } from "../log/surroundings.js";
import type { Health } from "../queue/index.js";
import type { ResolveQueue } from "./catalog.js";
import { QueueChanges } from "./queue-changes.js";
import { noSuchQueue, type Queue, QueueSet, type ReplicaSettings } from "./queue-set.js";
import { Settlements } from "./settlements.js";

/** One server, as its callers see it: its queues by name, and by lease id. */
export class Replica {
  readonly queues: QueueSet;
  readonly changes: QueueChanges;
  readonly settlements: Settlements;
  private stopping = false;

  constructor(
    settings: ReplicaSettings,
    readonly surroundings: Surroundings,
    dial: Dial,
    resolve: ResolveQueue,
  ) {
    this.queues = new QueueSet(settings, surroundings, dial, resolve);
    this.changes = new QueueChanges(this.queues);
    this.settlements = new Settlements(this.queues);
  }

  start(): void {
    void this.queues.control.run();
    void this.queues.sweeper.run();
  }

  /** A name that is not known here may have just been made through another replica, so that is checked first. */
  async find(name: string): Promise<Queue> {
    const { byName, control } = this.queues;
    const found = byName.get(name) ?? (await this.queues.lookUp(name));
    if (found !== undefined && !(found instanceof LogError)) return found;
    if (found === undefined) {
      const { kind, message } = noSuchQueue(name);
      throw new LogError(kind, control.denial ? `${message} in the file. ${control.denial.message}` : message);
    }
    throw new LogError(
      "unreachable",
      `${noSuchQueue(name).message} in the file, and those made through the API are not known yet: ${found.message}`,
    );
  }

  /** With `maySee`, only some queues' problems are told. */
  health(maySee: (queue: string) => boolean = () => true): Health {
    const { byName, control, complaints, audit } = this.queues;
    const all = [...byName].map(([name, { runner }]) => ({ name, ...runner.health() }));
    const unread = byName.size === 0 && !control.isLoaded && control.problem ? [control.problem] : control.outage.all;
    const general = maySee("*") ? [...complaints, ...audit.warnings, ...unread.map(({ message }) => message)] : [];
    return {
      // A queue that someone made with a wrong topic must not take every replica off its load balancer.
      ready:
        (control.isLoaded || (control.denial !== undefined && byName.size > 0)) &&
        !this.stopping &&
        all.every(({ name, ready }) => ready || !byName.get(name)?.listing.fromFile),
      problems: [
        ...general,
        ...all
          .filter(({ name }) => maySee(name))
          .flatMap(({ name, problems }) => problems.map((problem) => `queue ${name}: ${problem}`)),
      ],
    };
  }

  acceptLink(wire: Wire): WireListener {
    return acceptLink(wire, this.surroundings.identity.replicaId, (name, from) =>
      this.queues.byName.get(name)?.runner.peers.accept(from, wire),
    );
  }

  async drain(maxMs: number): Promise<void> {
    this.stopping = true;
    this.queues.close();
    await Promise.all([...this.queues.byName.values()].map(({ runner }) => runner.drain(maxMs)));
  }

  async stop(maxMs: number): Promise<void> {
    const { byName } = this.queues;
    // A queue that has just been replaced or deleted may still be at its last commit.
    const retired = within(this.surroundings.clock, maxMs, this.queues.settled());
    await Promise.all([retired, ...[...byName.values()].map(({ runner }) => runner.stop(maxMs))]);
    this.queues.stateTopic.close();
  }
}
