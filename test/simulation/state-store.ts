import type { MessageRecord } from "./judge/message-record.js";
import type { Stage } from "./stage.js";
import { checksumOf, type Draft, type Log, type RecordRef, STATE_TOPIC } from "./sublet.js";

/** The longest wait before a server tries the state topic again, and then some. */
const RETRY_MS = 5000;

interface Written {
  readonly key: string;
  readonly value: Uint8Array;
  isRemoved: boolean;
  isDamaged?: boolean;
}

/** The state topic: what has been written to it, what is wrong with it, and what Kafka and operators do to it. */
export class StateStore {
  mode: "works" | "slow" | "denied" = "works";
  /** Whether a member of the groups cannot read spilled checkpoints. */
  hasOldMember = false;
  /** Whether an old member, or the deletion of a queue, may have made a partition give its records up. */
  mayBeDropped = false;
  /** Its `max.message.bytes`. */
  maxRecordBytes = 1024 * 1024;
  /** Whether it has ever lost a record that it should have kept. */
  wasDamaged = false;
  /** The keys that have a value. */
  readonly live = new Map<string, Written>();
  writtenBytes = 0;
  /** What is to happen after each write of a server. */
  readonly afterWrite = new Map<object, () => void>();
  private readonly all = new Map<string, Written>();
  private troubleUntilMs = -Infinity;

  constructor(private readonly stage: Stage) {}

  get exists() {
    return this.partition !== undefined;
  }

  get liveBytes() {
    return [...this.live.values()].reduce((sum, { value }) => sum + value.length, 0);
  }

  /** Whether a partition may have been unable to spill at some time since then. */
  hadTrouble(sinceMs: number) {
    return this.hasOldMember || this.mode !== "works" || this.troubleUntilMs >= sinceMs;
  }

  noteTrouble() {
    this.troubleUntilMs = this.stage.time.nowMs + RETRY_MS;
  }

  setMode(mode: StateStore["mode"]) {
    const { judge, kafka } = this.stage;
    if (mode === this.mode) return;
    judge.trace?.(`the state topic ${mode === "works" ? mode : `is ${mode}`}`);
    if (mode === "denied") kafka.denied.add(STATE_TOPIC);
    else kafka.denied.delete(STATE_TOPIC);
    this.mode = mode;
    this.noteTrouble();
  }

  setOldMember(hasOldMember: boolean) {
    const { judge, kafka } = this.stage;
    judge.trace?.(`a replica of the first release ${hasOldMember ? "joins" : "leaves"}`);
    this.hasOldMember = hasOldMember;
    this.mayBeDropped = true;
    this.noteTrouble();
    for (const { group } of judge.queues.values()) {
      const coordinator = kafka.log.coordinator(group);
      coordinator.checkpointFormat = hasOldMember ? 1 : 2;
      void coordinator.rebalance();
    }
  }

  limit(spec: Parameters<Log["createTopic"]>[0]) {
    const settings = { ...spec.settings, "max.message.bytes": `${this.maxRecordBytes}` };
    return spec.name === STATE_TOPIC ? { ...spec, settings } : spec;
  }

  /** As it was written, whatever has become of it. */
  find({ offset, checksum }: RecordRef) {
    return this.all.get(`${offset} ${checksum}`) as Written;
  }

  hasCopy({ partition: { queue, topic, partition }, offset }: MessageRecord) {
    const record = this.live.get(JSON.stringify(["copy", queue.group, topic, partition, offset]));
    return record !== undefined && !record.isDamaged;
  }

  get copyCount() {
    return [...this.live.keys()].filter((key) => key.startsWith('["copy"')).length;
  }

  written({ key: bytes, value }: Draft, offset: number) {
    const { judge } = this.stage;
    const key = String(bytes);
    const before = this.live.get(key);
    judge.trace?.(`the state topic gets ${key} at ${offset}: ${value === null ? "a tombstone" : `${value.length} B`}`);
    if (before !== undefined) before.isRemoved = true;
    if (value === null) this.live.delete(key);
    else {
      const record = { key, value, isRemoved: false };
      this.live.set(key, record);
      this.all.set(`${offset} ${checksumOf(value)}`, record);
      this.writtenBytes += value.length;
    }
    if (before === undefined) return;
    const message = value === null ? this.loseCopy(key) : undefined;
    const mayBeStale = message?.partition.seekUntilMs !== -Infinity || message.partition.mayLackFinishes;
    if (message?.isStored === false && !mayBeStale && !this.wasDamaged && !this.mayBeDropped)
      judge.fail("P1", `the copy of ${message.name} was removed before its finish was committed`);
    for (const { partitions } of judge.queues.values())
      for (const { name, checkpoint } of partitions.values())
        if (checkpoint?.records.some((ref) => this.find(ref) === before) && !this.wasDamaged)
          judge.fail("state", `${key} was removed, although the commit of ${name} names it`);
  }

  /** Keeps the last value of each key, and no tombstone. */
  compact() {
    const kept = new Set([...this.live.values()].map(({ value }) => value));
    const log = this.partition;
    if (log === undefined) return;
    this.stage.judge.trace?.("the state topic is compacted");
    const { pieces } = log.read(log.marks.startOffset, Infinity);
    const gone = [...pieces].flatMap(({ messages }) => messages.filter(({ value }) => !kept.has(value as Uint8Array)));
    log.remove((offset) => gone.some((message) => message.offset === offset));
  }

  delete() {
    if (!this.exists) return;
    this.damage("the state topic is deleted");
    this.stage.kafka.log.deleteTopic(STATE_TOPIC);
    // A partition that needs a copy waits until the topic's absence can be believed.
    if (this.copyCount > 0) this.stage.judge.disturb(2 * RETRY_MS);
    for (const key of this.live.keys()) this.loseCopy(key);
    this.live.clear();
  }

  /** Changes one byte of a record, or removes the record. */
  corrupt() {
    const { chance } = this.stage;
    const log = this.partition;
    const record = chance.pick([...this.live.values()]);
    if (log === undefined || record === undefined) return;
    this.damage(`${record.key} is damaged`);
    this.loseCopy(record.key);
    record.isDamaged = true;
    const messages = [...log.read(log.marks.startOffset, Infinity).pieces].flatMap((piece) => piece.messages);
    const stored = messages.find(({ value }) => value === record.value);
    if (chance.happens(0.5)) {
      log.remove((offset) => offset === stored?.offset);
      this.live.delete(record.key);
      return;
    }
    for (const [name, each] of this.all)
      if (each === record) this.all.set(name, { ...record, value: Buffer.from(record.value) });
    record.value[chance.between(0, record.value.length - 1)] ^= 1 << chance.between(0, 7);
  }

  /** Gives the message, if the key is that of a copy. */
  private loseCopy(key: string) {
    const [kind, group, topic, partition, offset] = JSON.parse(key);
    const queue = kind === "copy" ? this.stage.judge.queueOfGroup(group) : undefined;
    const message = queue?.partition(topic, partition).find(offset);
    if (message?.isKept) Object.assign(message, { isKept: false, removedBy: "retention" });
    return message;
  }

  private get partition() {
    try {
      return this.stage.kafka.log.partition({ topic: STATE_TOPIC, partition: 0 });
    } catch {
      return undefined;
    }
  }

  private damage(what: string) {
    const { judge } = this.stage;
    judge.trace?.(what);
    this.wasDamaged = true;
  }
}
