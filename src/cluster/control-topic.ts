import { backoffMs } from "../core/policy.js";
import { Bell, within } from "../queue/clock.js";
import { asLogError, type Draft, LogError, type Reader, type Watermarks } from "../queue/log.js";
import { KAFKA_BACKOFF, type Surroundings } from "../queue/surroundings.js";

const FETCH_BYTES = 1024 * 1024;
/** How often a control topic that does not exist is looked for. */
const LOOK_MS = 2000;
/** A quiet topic is described again this often, in case it has been made again. */
const RECHECK_MS = 60_000;
const MAX_SYNC_MS = 5000;
const SYNC_POLL_MS = 10;

/** By key. Undefined deletes. */
export type Changes = ReadonlyMap<string, unknown>;

/**
 * The compacted topic in which replicas keep what operators have changed, as a map that follows it.
 * The first write makes it. Its format is in docs/stored-formats.md.
 */
export class ControlTopic {
  readonly values = new Map<string, unknown>();
  /** Whether it has been read to its end at least once. */
  isLoaded = false;
  problem: LogError | undefined;
  private readonly reader: Reader;
  private readonly bell: Bell;
  private topicId: string | undefined;
  private position = 0;
  private marks: Watermarks | undefined;
  private stopped = false;

  constructor(
    readonly name: string,
    private readonly surroundings: Surroundings,
    private readonly onChange: () => void,
  ) {
    this.reader = surroundings.log.openReader(() => FETCH_BYTES);
    this.bell = new Bell(surroundings.clock);
  }

  async run(): Promise<void> {
    for (let failures = 0; !this.stopped; ) {
      const before = [this.isLoaded, this.problem?.message, this.position].join();
      this.problem = await this.step().catch(asLogError);
      if (this.stopped) return;
      if (this.problem !== undefined) this.marks = undefined;
      failures = this.problem === undefined ? 0 : failures + 1;
      const isPartRead = this.marks !== undefined && this.position < this.marks.stableOffset;
      if (!isPartRead && before !== [this.isLoaded, this.problem?.message, this.position].join()) this.onChange();
      if (failures > 0) await this.bell.wait(backoffMs(KAFKA_BACKOFF, failures, this.surroundings.random));
      else if (this.topicId === undefined) await this.bell.wait(LOOK_MS);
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
    const untilMs = clock.nowMs() + MAX_SYNC_MS;
    const [end] =
      (await within(clock, MAX_SYNC_MS, log.findOffsets([{ topic: this.name, partition: 0 }], "latest"))) ?? [];
    if (end instanceof LogError && end.kind !== "missing") throw end;
    const target = end instanceof LogError ? 0 : (end ?? Infinity);
    while (!this.isLoaded || this.position < target) {
      if (clock.nowMs() >= untilMs)
        throw this.problem ?? new LogError("unreachable", `the topic "${this.name}" could not be read in time`);
      if (this.topicId === undefined && this.problem === undefined) this.bell.ring();
      await new Promise<void>((resolve) => clock.after(SYNC_POLL_MS, resolve));
    }
  }

  /** Stores changes as one batch, and with `others` in one transaction with those. Resolves once they apply here. */
  async write(changes: Changes, others?: { readonly topic: string; readonly drafts: readonly Draft[] }): Promise<void> {
    const { log, clock } = this.surroundings;
    if (this.topicId === undefined)
      await log.createTopic({ name: this.name, partitionCount: 1, settings: { "cleanup.policy": "compact" } });
    const timestampMs = Math.round(clock.wallMs());
    const drafts = [...changes].map(
      ([key, value]): Draft => ({
        key: Buffer.from(key),
        value: value === undefined ? null : Buffer.from(JSON.stringify(value)),
        headers: [],
        partition: 0,
        timestampMs,
      }),
    );
    if (others !== undefined)
      await log.appendTogether(
        new Map([
          [others.topic, others.drafts],
          [this.name, drafts],
        ]),
        "gzip",
      );
    else {
      const results = await log.append(this.name, drafts, { atomic: false, compression: "gzip" });
      for (const { offset } of results) if (offset instanceof LogError) throw offset;
    }
    await this.sync();
  }

  private async step(): Promise<undefined> {
    const { log, clock } = this.surroundings;
    const id = { topic: this.name, partition: 0 };
    if (this.marks === undefined) {
      const topic = (await log.describeTopics([this.name])).get(this.name);
      if (topic instanceof LogError && topic.kind !== "missing") throw topic;
      if (topic === undefined || topic instanceof LogError) {
        // What was read before the topic went missing stays in force until a restart or a new topic.
        this.topicId = undefined;
        this.isLoaded = true;
        return;
      }
      if (topic.id !== this.topicId) {
        const [start] = await log.findOffsets([id], "earliest");
        if (typeof start !== "number") throw start;
        this.values.clear();
        this.topicId = topic.id;
        this.position = start;
      }
    }
    const abort = new AbortController();
    const reading = this.reader.read(
      { ...id, offset: this.position, maxBytes: FETCH_BYTES, seen: this.marks },
      abort.signal,
    );
    const result = await (this.marks === undefined ? reading : within(clock, RECHECK_MS, reading));
    abort.abort();
    this.marks = result?.marks;
    for (const { messages, nextOffset } of result?.pieces ?? []) {
      for (const { key, value, offset } of messages)
        if (offset >= this.position && key !== null) this.apply(Buffer.from(key).toString(), value);
      this.position = nextOffset;
    }
    this.isLoaded ||= this.position >= (this.marks?.stableOffset ?? Infinity);
  }

  private apply(key: string, value: Uint8Array | null): void {
    try {
      if (value === null) this.values.delete(key);
      else this.values.set(key, JSON.parse(Buffer.from(value).toString()));
    } catch {
      this.surroundings.logger.warn({ topic: this.name }, "a record that is not JSON is ignored");
    }
  }
}
