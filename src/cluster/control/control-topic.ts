import { backoffMs } from "../../core/policy.js";
import { Bell, sleep, within } from "../../log/clock.js";
import { isSameTopic, type Reader, type ReadResult, type TopicIdentity, type Watermarks } from "../../log/log.js";
import { asLogError, LogError, missingTopic, NewLeader, needingRead } from "../../log/log-error.js";
import { Problems } from "../../log/problems.js";
import { KAFKA_BACKOFF, type Surroundings } from "../../log/surroundings.js";
import { describeQuota } from "../../log/throttles.js";
import type { ControlAccess } from "../../queue/index.js";
import { MAX_MISSING_MS } from "../../queue/index.js";

const FETCH_BYTES = 1024 * 1024;
/** How often a control topic that does not exist is looked for. */
const LOOK_MS = 2000;
/** And one that may not be seen. Kafka logs each refusal. */
const DENIED_LOOK_MS = 5000;
/** A quiet topic is described again this often, in case it has been made again. */
const RECHECK_MS = 60_000;
const MAX_SYNC_MS = 5000;
/** With the waits that a quota asks for. */
const MAX_THROTTLED_SYNC_MS = 60_000;
const SYNC_POLL_MS = 10;

/**
 * The compacted topic in which replicas keep what operators have changed, as a map that follows it.
 * Its format is in docs/stored-formats.md.
 */
export class ControlTopic implements ControlAccess {
  /** In the order in which they were last written. */
  values = new Map<string, unknown>();
  /** The timestamp of each value's record. */
  readonly writtenAtMs = new Map<string, number>();
  /** Whether it has been read to its end at least once, or seen not to exist. */
  isLoaded = false;
  wasFound = false;
  problem: LogError | undefined;
  denial: LogError | undefined;
  /** Has a problem while changes go unheard after the topic has been read. Before that, the waiting queues tell of it. */
  readonly outage: Problems;
  private readonly reader: Reader;
  private readonly bell: Bell;
  private topic: TopicIdentity | undefined;
  private leaderEpoch: number | undefined;
  /** The values of a log that is being read from its start. They replace the others once it has been read whole. */
  private incoming: Map<string, unknown> | undefined;
  private wentMissingAtMs = -Infinity;
  private position = 0;
  private marks: Watermarks | undefined;
  private stopped = false;

  constructor(
    readonly name: string,
    private readonly surroundings: Surroundings,
    private readonly onChange: () => void,
  ) {
    this.reader = surroundings.log.openReader(() => FETCH_BYTES);
    this.outage = new Problems(surroundings.logger);
    this.bell = new Bell(surroundings.clock);
  }

  get isInUse(): boolean {
    return this.exists || this.surroundings.clock.nowMs() < this.wentMissingAtMs + MAX_MISSING_MS;
  }

  get exists(): boolean {
    return this.topic !== undefined;
  }

  async run(): Promise<void> {
    const state = (): string =>
      [
        this.isLoaded,
        this.isInUse,
        this.denial?.message,
        this.problem?.message,
        this.position,
        this.incoming === undefined,
      ].join();
    let told = state();
    for (let failures = 0; !this.stopped; ) {
      this.problem = await this.step().catch((error: unknown) => this.explain(error));
      if (this.stopped) return;
      if (this.problem !== undefined) this.marks = undefined;
      failures = this.problem === undefined ? 0 : failures + 1;
      this.reportOutage(failures);
      const isPartRead = this.marks !== undefined && this.position < this.marks.stableOffset;
      if (!isPartRead && told !== state()) {
        told = state();
        this.onChange();
      }
      if (this.problem?.acl !== undefined) await this.bell.wait(DENIED_LOOK_MS);
      else if (failures > 0) await this.bell.wait(backoffMs(KAFKA_BACKOFF, failures, this.surroundings.random));
      else if (!this.exists) await this.bell.wait(LOOK_MS);
    }
  }

  stop(): void {
    this.stopped = true;
    this.bell.ring();
    this.reader.close();
  }

  /** Resolves once everything that had been written before the call has been applied here. */
  async sync(): Promise<void> {
    const { log, clock } = this.surroundings;
    const startedAtMs = clock.nowMs();
    const unthrottledMs = (): number => clock.nowMs() - log.throttles.totalMs("fetch");
    const untilMs = unthrottledMs() + MAX_SYNC_MS;
    const [end] =
      (await within(clock, MAX_SYNC_MS, log.findOffsets([{ topic: this.name, partition: 0 }], "latest"))) ?? [];
    if (end instanceof LogError && end.kind !== "missing") throw this.explain(end);
    const target = end instanceof LogError ? 0 : (end ?? Infinity);
    // The ACL may just have been given.
    if (this.problem?.acl !== undefined) this.bell.ring();
    while (!this.isLoaded || this.denial !== undefined || this.incoming !== undefined || this.position < target) {
      const isThrottled = clock.nowMs() >= startedAtMs + MAX_THROTTLED_SYNC_MS;
      if (isThrottled || unthrottledMs() >= untilMs) {
        const why = `the topic "${this.name}" could not be read in time${isThrottled ? `, under ${describeQuota("fetch")}` : ""}`;
        throw this.problem ?? new LogError("unreachable", why);
      }
      if (!this.exists && this.problem === undefined) this.bell.ring();
      await sleep(clock, SYNC_POLL_MS);
    }
  }

  private reportOutage(failures: number): void {
    const { problem } = this;
    // One miss is how a change of leader looks.
    const matters =
      problem !== undefined &&
      this.isLoaded &&
      this.denial === undefined &&
      (failures > 1 || problem.kind !== "unreachable");
    const text = `pauses and changes in topic "${this.name}" stay as they were last read: ${problem?.message}`;
    this.outage.set(this.name, matters ? new LogError(problem.kind, text) : undefined);
  }

  private explain(error: unknown): LogError {
    return needingRead(asLogError(error), this.name);
  }

  private async step(): Promise<undefined> {
    if (this.marks === undefined && !(await this.describe())) return;
    const result = await this.read().catch((error: unknown) => this.recover(asLogError(error)));
    this.marks = result?.marks;
    this.leaderEpoch ??= result?.leaderEpoch;
    for (const { messages, nextOffset } of result?.pieces ?? []) {
      for (const { key, value, offset, timestampMs } of messages)
        if (offset >= this.position && key !== null) this.apply(Buffer.from(key).toString(), value, timestampMs);
      this.position = nextOffset;
    }
    if (this.position < (this.marks?.stableOffset ?? Infinity)) return;
    this.values = this.incoming ?? this.values;
    this.incoming = undefined;
    this.wasFound = true;
    this.isLoaded = true;
    this.denial = undefined;
  }

  /** Returns whether the topic exists. */
  private async describe(): Promise<boolean> {
    const topic = (await this.surroundings.log.describeTopics([this.name])).get(this.name) ?? missingTopic(this.name);
    if (topic instanceof LogError) {
      if (topic.acl !== undefined && !this.isInUse) this.denial = this.explain(topic);
      if (topic.kind !== "missing") throw topic;
      // What was read before the topic went missing stays in force until a restart or a new topic.
      if (this.exists) this.wentMissingAtMs = this.surroundings.clock.nowMs();
      this.topic = undefined;
      this.position = 0;
      this.incoming = undefined;
      this.denial = undefined;
      this.isLoaded = true;
      return false;
    }
    if (this.topic === undefined || !isSameTopic(topic, this.topic)) this.startOver(await this.findStart());
    this.topic = topic;
    return true;
  }

  private async read(): Promise<ReadResult | undefined> {
    const { name: topic, position: offset, marks: seen, leaderEpoch } = this;
    const abort = new AbortController();
    const reading = this.reader.read(
      { topic, partition: 0, offset, maxBytes: FETCH_BYTES, seen, leaderEpoch },
      abort.signal,
    );
    const result = await (seen === undefined ? reading : within(this.surroundings.clock, RECHECK_MS, reading));
    abort.abort();
    return result;
  }

  /** Finds its place in a log that has changed under it. Any other error is thrown. */
  private async recover(error: LogError): Promise<undefined> {
    if (error instanceof NewLeader && error.keptBelow >= this.position) this.leaderEpoch = error.leaderEpoch;
    else if (error instanceof NewLeader || error.kind === "out-of-range") {
      const start = await this.findStart();
      this.surroundings.logger.warn(
        { topic: this.name },
        "Kafka has removed records of the control topic, so operators' changes may be lost",
      );
      if (start > this.position) this.position = start;
      else this.startOver(start);
    } else throw error;
  }

  private async findStart(): Promise<number> {
    const [start] = await this.surroundings.log.findOffsets([{ topic: this.name, partition: 0 }], "earliest");
    if (typeof start !== "number") throw start;
    return start;
  }

  private startOver(start: number): void {
    this.incoming = new Map();
    this.leaderEpoch = undefined;
    this.position = start;
  }

  private apply(key: string, value: Uint8Array | null, timestampMs: number): void {
    const values = this.incoming ?? this.values;
    if (value === null) this.writtenAtMs.delete(key);
    else this.writtenAtMs.set(key, timestampMs);
    try {
      const parsed: unknown = value === null ? undefined : JSON.parse(Buffer.from(value).toString());
      values.delete(key);
      if (value !== null) values.set(key, parsed);
    } catch {
      this.surroundings.logger.warn({ topic: this.name }, "a record that is not JSON is ignored");
    }
  }
}
