import { LeaseIdReader, type LeaseRef } from "../core/lease-id.js";
import { Budget } from "../queue/budget.js";
import type { Health } from "../queue/health.js";
import { QueueRunner } from "../queue/queue-runner.js";
import type { QueueSettings } from "../queue/queue-settings.js";
import type { Settlement } from "../queue/settlement.js";
import type { Surroundings } from "../queue/surroundings.js";
import type { Outcome } from "./forward.js";
import { acceptLink } from "./incoming-link.js";
import type { Dial, Wire, WireListener } from "./link.js";
import { answerCall } from "./owner-calls.js";
import { QueuePeers } from "./queue-peers.js";

export type Queue = QueueRunner<QueuePeers>;

export interface ReplicaSettings {
  readonly namespace: string;
  readonly maxBufferBytes: number;
  readonly queues: readonly QueueSettings[];
}

export interface LeaseFailure {
  readonly leaseId: string;
  readonly reason: NonNullable<Outcome> | "invalid-id" | "unknown-queue";
}

/** Lease ids of one call, sorted by queue. */
export interface Routed {
  readonly queues: ReadonlyMap<Queue, { readonly ids: string[]; readonly refs: LeaseRef[] }>;
  readonly failures: readonly LeaseFailure[];
}

/** All the queues of one server, and the way from a lease id to its queue. */
export class Replica {
  readonly queues = new Map<string, Queue>();
  private readonly ids = new LeaseIdReader();

  constructor(
    private readonly settings: ReplicaSettings,
    readonly surroundings: Surroundings,
    dial: Dial,
  ) {
    const budget = new Budget(settings.maxBufferBytes);
    // The suffix keeps out the dead letters of queues that other servers run.
    const isReserved = (topic: string): boolean =>
      this.isOwnTopic(topic) ||
      topic.endsWith(".dlq") ||
      settings.queues.some((queue) => queue.deadLetterTopic === topic);
    for (const queue of [...settings.queues].sort((a, b) => (a.name < b.name ? -1 : 1))) {
      this.queues.set(
        queue.name,
        new QueueRunner(
          queue,
          surroundings,
          budget,
          isReserved,
          (parts) => new QueuePeers(parts, dial, (name, body) => answerCall(parts, name, body)),
        ),
      );
    }
  }

  /** Whether a topic's name is in the space that Sublet keeps for itself, or in Kafka's. */
  isOwnTopic(topic: string): boolean {
    return topic.startsWith(`_${this.settings.namespace}.`) || topic.startsWith("__");
  }

  start(): void {
    for (const queue of this.queues.values()) queue.start();
  }

  health(): Health {
    const all = [...this.queues].map(([name, queue]) => ({ name, ...queue.health() }));
    return {
      ready: all.every(({ ready }) => ready),
      problems: all.flatMap(({ name, problems }) => problems.map((problem) => `queue ${name}: ${problem}`)),
    };
  }

  acceptLink(wire: Wire): WireListener {
    return acceptLink(wire, this.surroundings.identity.replicaId, (name) => this.queues.get(name)?.peers);
  }

  route(leaseIds: readonly string[]): Routed {
    const queues = new Map<Queue, { ids: string[]; refs: LeaseRef[] }>();
    const failures: LeaseFailure[] = [];
    for (const leaseId of leaseIds) {
      const ref = this.ids.read(leaseId);
      const queue = ref && this.queues.get(ref.scope.queue);
      if (ref === undefined || queue === undefined) {
        failures.push({ leaseId, reason: ref === undefined ? "invalid-id" : "unknown-queue" });
        continue;
      }
      let share = queues.get(queue);
      if (share === undefined) {
        share = { ids: [], refs: [] };
        queues.set(queue, share);
      }
      share.ids.push(leaseId);
      share.refs.push(ref);
    }
    return { queues, failures };
  }

  async settle(routed: Routed, settlement: Settlement): Promise<LeaseFailure[]> {
    const failures = [...routed.failures];
    await Promise.all(
      [...routed.queues].map(async ([queue, { ids, refs }]) => {
        const verdicts = await queue.peers.settle({ ids, refs }, settlement);
        verdicts.forEach((reason, index) => {
          if (reason !== undefined) failures.push({ leaseId: ids[index] as string, reason });
        });
      }),
    );
    return failures;
  }

  async drain(maxMs: number): Promise<void> {
    await Promise.all([...this.queues.values()].map((queue) => queue.drain(maxMs)));
  }

  async stop(maxMs: number): Promise<void> {
    await Promise.all([...this.queues.values()].map((queue) => queue.stop(maxMs)));
  }
}
