import { DeadLetterDesk } from "../admin/dead-letter-store.js";
import { answerCall, type Site } from "../admin/owner-calls.js";
import { ControlTopic } from "../cluster/control/control-topic.js";
import { ControlWriter } from "../cluster/control/control-writer.js";
import type { Dial } from "../cluster/links/link.js";
import { QueuePeers } from "../cluster/queue-peers.js";
import { LogError } from "../log/log-error.js";
import type { Surroundings } from "../log/surroundings.js";
import { QueueRunner } from "../queue/queue-runner.js";
import type { QueueSettings } from "../queue/queue-settings.js";
import { Budget } from "../queue/reading/budget.js";
import { type Listing, type ResolveQueue, readCatalog } from "./catalog.js";
import { describeSources, TopicAudit } from "./topic-audit.js";

export interface ReplicaSettings {
  readonly namespace: string;
  readonly maxBufferBytes: number;
  readonly queues: readonly QueueSettings[];
}

export interface Queue extends Site {
  readonly runner: QueueRunner<QueuePeers>;
  listing: Listing;
}

/** How long a queue that is replaced or deleted has for its last commit. */
const MAX_STOP_MS = 5000;

/** What a running queue cannot take a change in. */
function foundation({ source, partitions, group, policy }: QueueSettings): string {
  return JSON.stringify([
    source.kind === "topics" ? source.topics : source.pattern.source,
    partitions,
    group,
    policy.ordering,
  ]);
}

/**
 * Keeps this server's queues in step with the file and the control topic. None starts before that
 * topic has been read, since it may hold a pause or another filter. If ACLs hide the topic, each
 * queue of the file starts unless its commits say that the topic is in use.
 */
export class QueueSet {
  readonly byName = new Map<string, Queue>();
  readonly control: ControlTopic;
  readonly writer: ControlWriter;
  readonly budget: Budget;
  readonly audit: TopicAudit;
  /** Settings from the API that cannot be used. */
  complaints: string[] = [];
  private readonly retiring = new Map<string, Promise<void>>();
  private readonly started = new WeakSet<Queue>();
  private toldDenial = false;
  private closed = false;

  constructor(
    readonly settings: ReplicaSettings,
    private readonly surroundings: Surroundings,
    private readonly dial: Dial,
    readonly resolve: ResolveQueue,
  ) {
    this.budget = new Budget(settings.maxBufferBytes);
    this.control = new ControlTopic(`_${settings.namespace}.control`, surroundings, () => this.reconcile());
    this.writer = new ControlWriter(this.control, surroundings, (more) => this.findSources(more));
    this.audit = new TopicAudit(this.control, surroundings);
    this.reconcile();
  }

  /** False while a name that is not here may be that of a queue made through the API. */
  get knowsAllQueues(): boolean {
    const needs = [...this.byName.values()].map(({ runner }) => runner.parts.knownCommits.gate.needsControl);
    return this.control.isLoaded || (needs.includes(false) && !needs.includes(true));
  }

  private async findSources(more: readonly QueueSettings[]): Promise<string[]> {
    const queues = [...[...this.byName.values()].map(({ listing }) => listing.settings), ...more];
    return [...new Set((await describeSources(this.surroundings.log, queues)).flatMap((topics) => [...topics.keys()]))];
  }

  /** Whether a topic's name is in the space that Sublet keeps for itself, or in Kafka's. */
  isOwnTopic(topic: string): boolean {
    return topic.startsWith(`_${this.settings.namespace}.`) || topic.startsWith("__");
  }

  /** Resolves once the queues that were replaced or deleted have stopped. */
  async settled(): Promise<void> {
    await Promise.all(this.retiring.values());
  }

  close(): void {
    this.closed = true;
    this.control.stop();
    this.audit.stop();
  }

  private reconcile(): void {
    if (this.closed) return;
    const { control, byName } = this;
    const complaints: string[] = [];
    const listings = readCatalog(
      this.settings.queues,
      control.isLoaded ? control.values : new Map(),
      this.resolve,
      (text) => complaints.push(text),
    );
    for (const text of complaints) if (!this.complaints.includes(text)) this.surroundings.logger.error(text);
    this.complaints = complaints;
    const mayStart = control.isLoaded || control.denial !== undefined;
    if (control.denial !== undefined && !this.toldDenial)
      this.surroundings.logger.info(`pauses, redrives and changes through the API are off: ${control.denial.message}`);
    this.toldDenial = control.denial !== undefined;
    if (mayStart) this.audit.follow([...listings.values()].map(({ settings }) => settings));

    for (const [name, queue] of byName) {
      const next = listings.get(name);
      if (next === undefined || foundation(next.settings) !== foundation(queue.listing.settings))
        this.retire(name, queue);
    }
    for (const [name, listing] of listings) {
      const queue = byName.get(name) ?? this.create(listing);
      byName.set(name, queue);
      queue.listing = listing;
      queue.runner.update(listing.settings, listing.paused);
      if (this.started.has(queue)) continue;
      queue.runner.parts.context.problems.set("topics", mayStart ? undefined : control.problem);
      if (!mayStart) continue;
      this.started.add(queue);
      // Its forerunner commits and leaves the group first.
      void Promise.resolve(this.retiring.get(name)).then(() => queue.runner.isStopping || queue.runner.start());
    }
  }

  private create(listing: Listing): Queue {
    // The suffix keeps out the dead letters of queues that other servers run.
    const isReserved = (topic: string): boolean =>
      this.isOwnTopic(topic) ||
      /^_[\w-]+\.(control$|redrive\.)|\.dlq$/.test(topic) ||
      [...this.byName.values()].some(({ runner }) => runner.settings.deadLetterTopic === topic);
    const runner = new QueueRunner(
      listing.settings,
      this.surroundings,
      this.budget,
      this.control,
      isReserved,
      (parts) => new QueuePeers(parts, this.dial, (name, body) => answerCall(queue, name, body)),
    );
    const queue: Queue = {
      runner,
      listing,
      peers: runner.peers,
      control: this.control,
      desk: new DeadLetterDesk(runner.parts, this.control, this.writer),
    };
    return queue;
  }

  private retire(name: string, { runner }: Queue): void {
    this.byName.delete(name);
    const stopping = Promise.all([this.retiring.get(name), runner.drain(0).then(() => runner.stop(MAX_STOP_MS))]).then(
      () => {
        if (this.retiring.get(name) === stopping) this.retiring.delete(name);
      },
    );
    this.retiring.set(name, stopping);
  }
}

export function noSuchQueue(name: string): LogError {
  return new LogError("missing", `there is no queue ${JSON.stringify(name.slice(0, 200))}`);
}
