import type { Outcome } from "../cluster/forward.js";
import { acceptLink } from "../cluster/links/incoming-link.js";
import type { Dial, Wire, WireListener } from "../cluster/links/link.js";
import { LeaseIdReader, type LeaseRef } from "../core/lease/lease-id.js";
import { asLogError, LogError } from "../log/log-error.js";
import type { Surroundings } from "../log/surroundings.js";
import type { Settlement } from "../queue/settlement.js";
import type { Health } from "../queue/status/health.js";
import type { ResolveQueue } from "./catalog.js";
import { QueueChanges } from "./queue-changes.js";
import { noSuchQueue, type Queue, QueueSet, type ReplicaSettings } from "./queue-set.js";

export interface LeaseFailure {
  readonly leaseId: string;
  readonly reason: NonNullable<Outcome> | "invalid-id" | "unknown-queue" | "denied";
}

/** Lease ids of one call, sorted by queue. */
export interface Routed {
  readonly queues: ReadonlyMap<Queue, { readonly ids: string[]; readonly refs: LeaseRef[] }>;
  readonly failures: readonly LeaseFailure[];
}

/** One server, as its callers see it: its queues by name, and by lease id. */
export class Replica {
  readonly queues: QueueSet;
  readonly changes: QueueChanges;
  private readonly ids = new LeaseIdReader();
  private stopping = false;

  constructor(
    settings: ReplicaSettings,
    readonly surroundings: Surroundings,
    dial: Dial,
    resolve: ResolveQueue,
  ) {
    this.queues = new QueueSet(settings, surroundings, dial, resolve);
    this.changes = new QueueChanges(this.queues);
  }

  start(): void {
    void this.queues.control.run();
  }

  /** A name that is not known here may have just been made through another replica, so that is checked first. */
  async find(name: string): Promise<Queue> {
    const { byName, control } = this.queues;
    const problem = byName.has(name) || this.stopping ? undefined : await control.sync().catch(asLogError);
    const queue = byName.get(name);
    if (queue !== undefined) return queue;
    if (this.queues.knowsAllQueues) {
      const { kind, message } = noSuchQueue(name);
      throw new LogError(kind, control.denial ? `${message} in the file. ${control.denial.message}` : message);
    }
    throw new LogError(
      "unreachable",
      `${noSuchQueue(name).message} in the file, and those made through the API are not known yet: ${problem?.message}`,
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
    return acceptLink(wire, this.surroundings.identity.replicaId, (name) => this.queues.byName.get(name)?.peers);
  }

  route(leaseIds: readonly string[], mayWork: (queue: string) => boolean = () => true): Routed {
    const queues = new Map<Queue, { ids: string[]; refs: LeaseRef[] }>();
    const failures: LeaseFailure[] = [];
    const shareOf = (name: string): { ids: string[]; refs: LeaseRef[] } | LeaseFailure["reason"] => {
      if (!mayWork(name)) return "denied";
      const queue = this.queues.byName.get(name);
      if (queue === undefined) return this.queues.knowsAllQueues ? "unknown-queue" : "not-owner";
      const share = queues.get(queue) ?? { ids: [], refs: [] };
      queues.set(queue, share);
      return share;
    };
    let last: { name: string; share: ReturnType<typeof shareOf> } | undefined;
    for (const leaseId of leaseIds) {
      const ref = this.ids.read(leaseId);
      if (ref === undefined) {
        failures.push({ leaseId, reason: "invalid-id" });
        continue;
      }
      if (last?.name !== ref.scope.queue) last = { name: ref.scope.queue, share: shareOf(ref.scope.queue) };
      if (typeof last.share === "string") failures.push({ leaseId, reason: last.share });
      else {
        last.share.ids.push(leaseId);
        last.share.refs.push(ref);
      }
    }
    return { queues, failures };
  }

  async settle(routed: Routed, settlement: Settlement): Promise<LeaseFailure[]> {
    const failures = [...routed.failures];
    await Promise.all(
      [...routed.queues].map(async ([queue, leases]) => {
        (await queue.peers.settle(leases, settlement)).forEach((reason, index) => {
          if (reason !== undefined) failures.push({ leaseId: leases.ids[index] as string, reason });
        });
      }),
    );
    return failures;
  }

  async drain(maxMs: number): Promise<void> {
    this.stopping = true;
    this.queues.close();
    await Promise.all([...this.queues.byName.values()].map(({ runner }) => runner.drain(maxMs)));
  }

  async stop(maxMs: number): Promise<void> {
    await Promise.all([...this.queues.byName.values()].map(({ runner }) => runner.stop(maxMs)));
  }
}
