import { DeadLetterStore } from "../admin/dead-letter-store.js";
import { answerCall, type Site } from "../admin/owner-calls.js";
import { KEYS } from "../cluster/control/control-keys.js";
import { ControlTopic } from "../cluster/control/control-topic.js";
import { ControlWriter } from "../cluster/control/control-writer.js";
import type { Dial } from "../cluster/links/link.js";
import { QueuePeers } from "../cluster/queue-peers.js";
import { type Backoff, backoffMs } from "../core/policy.js";
import { hasReservedName, isOwnTopic } from "../core/reserved-topics.js";
import { sleep } from "../log/clock.js";
import { asLogError, LogError } from "../log/log-error.js";
import type { Surroundings } from "../log/surroundings.js";
import type { QueueSettings } from "../queue/index.js";
import { Budget, QueueRunner, StateTopic } from "../queue/index.js";
import { type Listing, type ResolveQueue, readCatalog } from "./catalog.js";
import { StateSweeper } from "./state-sweeper.js";
import { describeSources, TopicAudit } from "./topic-audit.js";

export interface ReplicaSettings {
  readonly namespace: string;
  readonly maxBufferBytes: number;
  readonly queues: readonly QueueSettings[];
}

export interface Queue extends Site {
  listing: Listing;
  /** How often it has been restarted after a fault in Sublet itself. */
  readonly restarts: number;
}

/** How long a queue that is replaced or deleted has for its last commit. */
const MAX_STOP_MS = 5000;
/** Before that, leases that were on their way to its streams get this long to be given back. */
const RETIRE_DRAIN_MS = 250;
const RESTART_BACKOFF: Backoff = { initialMs: 250, maxMs: 30_000, multiplier: 2 };
/** How far a broker may be behind in hearing that the control topic has been made. */
const NEW_TOPIC_MS = 500;

/** What a running queue cannot take a change in. */
function foundation({ source, partitions, group, policy }: QueueSettings): string {
  return JSON.stringify([
    source.kind === "topics" ? source.topics : source.pattern.source,
    partitions,
    group,
    policy.ordering,
    policy.delayMs,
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
  readonly stateTopic: StateTopic;
  readonly sweeper: StateSweeper;
  readonly audit: TopicAudit;
  /** Settings from the API that cannot be used. */
  complaints: string[] = [];
  private readonly retiring = new Map<string, Promise<void>>();
  private readonly started = new WeakSet<Queue>();
  private readonly lastFault = new Map<string, { readonly inARow: number; readonly atMs: number }>();
  private search: Promise<LogError | undefined> | undefined;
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
    this.stateTopic = new StateTopic(`_${settings.namespace}.state`, surroundings, () => this.findSources([]));
    this.sweeper = new StateSweeper(this.stateTopic, surroundings);
    this.audit = new TopicAudit(this.control, this.stateTopic.name, surroundings);
    this.reconcile();
  }

  /** False while a name that is not here may be that of a queue made through the API. */
  private get knowsAllQueues(): boolean {
    const needs = [...this.byName.values()].map(({ runner }) => runner.needsControl);
    return this.control.isLoaded || (needs.includes(false) && !needs.includes(true));
  }

  /**
   * For a name that is not here, and may have just been made through another replica. Undefined if there is no such
   * queue, and an error if that cannot be told.
   */
  async lookUp(name: string): Promise<Queue | LogError | undefined> {
    // A search that is under way may have looked before the queue was made.
    await this.search;
    this.search ??= this.catchUp().finally(() => {
      this.search = undefined;
    });
    const problem = await this.search;
    return this.byName.get(name) ?? (this.control.denial !== undefined && this.knowsAllQueues ? undefined : problem);
  }

  private async catchUp(): Promise<LogError | undefined> {
    const { control } = this;
    if (this.closed) return new LogError("unreachable", "this server is stopping");
    const problem = await control.sync().then(() => undefined, asLogError);
    if (problem !== undefined || control.exists) return problem;
    await sleep(this.surroundings.clock, NEW_TOPIC_MS);
    return control.sync().then(() => undefined, asLogError);
  }

  private async findSources(more: readonly QueueSettings[]): Promise<string[]> {
    const queues = [...[...this.byName.values()].map(({ listing }) => listing.settings), ...more];
    return [...new Set((await describeSources(this.surroundings.log, queues)).flatMap((topics) => [...topics.keys()]))];
  }

  /** Whether a topic's name is in the space that Sublet keeps for itself, or in Kafka's. */
  isOwnTopic(topic: string): boolean {
    return isOwnTopic(this.settings.namespace, topic);
  }

  /** Resolves once the queues that were replaced or deleted have stopped. */
  async settled(): Promise<void> {
    await Promise.all(this.retiring.values());
  }

  close(): void {
    this.closed = true;
    this.control.stop();
    this.audit.stop();
    this.sweeper.stop();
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
      if (next !== undefined && foundation(next.settings) === foundation(queue.listing.settings)) continue;
      const { runner } = queue;
      if (next === undefined && !control.values.has(KEYS.queue(name))) runner.giveUpState();
      this.retire(
        name,
        runner.drain(RETIRE_DRAIN_MS, false).then(() => runner.stop(MAX_STOP_MS)),
      );
    }
    for (const [name, listing] of listings) {
      const queue = byName.get(name) ?? this.create(listing, 0);
      byName.set(name, queue);
      queue.listing = listing;
      queue.runner.update(listing.settings, listing.paused);
      if (this.started.has(queue)) continue;
      queue.runner.context.problems.set("topics", mayStart ? undefined : control.problem);
      if (mayStart) this.start(queue);
    }
  }

  /** Its forerunner commits and leaves the group first. */
  private start(queue: Queue, rest?: Promise<void>): void {
    const { runner } = queue;
    this.started.add(queue);
    void Promise.all([this.retiring.get(runner.settings.name), rest]).then(() => runner.isStopping || runner.start());
  }

  private create(listing: Listing, restarts: number): Queue {
    const isReserved = (topic: string): boolean =>
      hasReservedName(this.settings.namespace, topic) ||
      [...this.byName.values()].some(({ runner }) => runner.settings.deadLetterTopic === topic);
    const runner = new QueueRunner(listing.settings, {
      surroundings: this.surroundings,
      budget: this.budget,
      control: this.control,
      stateTopic: this.stateTopic,
      isReservedTopic: isReserved,
      createPeering: (local) => new QueuePeers(local, this.dial, (name, body) => answerCall(queue, name, body)),
      failed: (error) => this.restart(queue, error),
    });
    const deadLetters = new DeadLetterStore(runner.context, runner.topics, this.control, this.writer);
    const queue: Queue = { runner, listing, restarts, deadLetters, control: this.control };
    return queue;
  }

  /** Replaces a queue that has thrown. Its successor starts from the last commit, and the other queues go on. */
  private restart(queue: Queue, error: unknown): void {
    const { runner, listing, restarts } = queue;
    const { name } = listing.settings;
    const { clock, random } = this.surroundings;
    runner.context.logger.error(
      { err: error },
      "the queue failed through a fault in Sublet, and restarts from its last commit",
    );
    const leaving = runner.abandon(MAX_STOP_MS);
    if (this.byName.get(name) !== queue || this.closed) return;
    this.retire(name, leaving);
    const successor = this.create(listing, restarts + 1);
    successor.runner.update(listing.settings, listing.paused);
    this.byName.set(name, successor);
    const last = this.lastFault.get(name);
    const inARow = last !== undefined && clock.nowMs() < last.atMs + 2 * RESTART_BACKOFF.maxMs ? last.inARow + 1 : 1;
    this.lastFault.set(name, { inARow, atMs: clock.nowMs() });
    this.start(successor, sleep(clock, backoffMs(RESTART_BACKOFF, inARow, random)));
  }

  private retire(name: string, stopping: Promise<void>): void {
    this.byName.delete(name);
    const ended = stopping.catch((error: unknown) =>
      this.surroundings.logger.error({ err: error, queue: name }, "a queue failed to stop"),
    );
    const stopped = Promise.all([this.retiring.get(name), ended]).then(() => {
      if (this.retiring.get(name) === stopped) this.retiring.delete(name);
    });
    this.retiring.set(name, stopped);
  }
}

export function noSuchQueue(name: string): LogError {
  return new LogError("missing", `there is no queue ${JSON.stringify(name.slice(0, 200))}`);
}
