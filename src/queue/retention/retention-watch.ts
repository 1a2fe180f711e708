import { Bell } from "../../log/clock.js";
import type { Reader, TopicSettings } from "../../log/log.js";
import { asLogError, LogError } from "../../log/log-error.js";
import { readOnce } from "../../log/scan.js";
import type { OwnedPartition } from "../ownership/owned-partition.js";
import type { QueueContext } from "../queue-context.js";
import type { Copier } from "./copier.js";
import type { Copies } from "./copies.js";

const TICK_MS = 1000;
const SETTINGS_MS = 5000;
/** Each refusal leaves a line in the broker's log. */
const REFUSED_SETTINGS_MS = 60_000;
/** The time between looks is a tenth of the shortest retention, within these. */
const LOOK_MS = { least: 200, most: 10_000 };
const LONG_WAIT_MS = 10_000;
const THREATS_AT_ONCE = 16;
const PEEK_BYTES = 1024;
const KEYS = ["retention.ms", "retention.bytes", "cleanup.policy"];

interface Known {
  retentionMs: number;
  askAtMs: number;
  /** What has been logged of it. */
  readonly told: Set<"denied" | "bytes">;
}

/**
 * Finds out which offsets of a queue's partitions are **old**: past half of `retention.ms`. Kafka removes a segment only
 * when all of it is past retention, and from the oldest up. So no offset from the first younger one on can go soon.
 */
export class RetentionWatch {
  private readonly topics = new Map<string, Known>();
  private readonly bell: Bell;
  private reader: Reader | undefined;
  private lookAtMs = -Infinity;
  /** Partitions take turns to have their threat read. */
  private threatTurn = 0;
  private isStopped = false;

  constructor(
    private readonly context: QueueContext,
    private readonly partitions: ReadonlyMap<string, OwnedPartition>,
    private readonly copier: Pick<Copier, "follow" | "review">,
    private readonly copies: Pick<Copies, "next">,
  ) {
    this.bell = new Bell(context.clock);
  }

  async run(): Promise<void> {
    const { clock } = this.context;
    while (!this.isStopped) {
      await this.readSettings();
      let everyMs = LOOK_MS.most;
      for (const owned of this.partitions.values()) {
        const retentionMs = this.topics.get(owned.topic)?.retentionMs ?? Infinity;
        everyMs = Math.min(everyMs, Math.max(LOOK_MS.least, retentionMs / 10));
        if (retentionMs === owned.exposure.retentionMs) continue;
        Object.assign(owned.exposure, { retentionMs, oldBelow: 0, threatAtMs: undefined });
        owned.ledger.schedule.window.readsBelow = 0;
        owned.ledger.stayers.readsBelow = 0;
        this.copier.follow(owned);
        this.lookAtMs = -Infinity;
      }
      if (clock.nowMs() >= this.lookAtMs) {
        this.lookAtMs = clock.nowMs() + everyMs;
        if (!(await this.look())) this.lookAtMs = Math.min(this.lookAtMs, clock.nowMs() + TICK_MS);
      }
      await this.bell.wait(Math.min(TICK_MS, everyMs));
    }
  }

  /** Partitions have been taken. */
  hurry(): void {
    this.bell.ring();
  }

  stop(): void {
    this.isStopped = true;
    this.bell.ring();
    this.reader?.close();
  }

  private async readSettings(): Promise<void> {
    const { log, clock } = this.context;
    const names = new Set(Array.from(this.partitions.values(), ({ topic }) => topic));
    // What has been said of a topic is kept while partitions move, but not for ever under a pattern.
    if (this.topics.size > names.size + 1000)
      for (const name of this.topics.keys()) if (!names.has(name)) this.topics.delete(name);
    const due = [...names].filter((name) => clock.nowMs() >= (this.topics.get(name)?.askAtMs ?? -Infinity));
    if (due.length === 0) return;
    const answers = await log.readSettings(due, KEYS).catch(asLogError);
    for (const name of due) {
      const answer = answers instanceof LogError ? answers : answers.get(name);
      if (answer !== undefined) this.learn(name, answer);
    }
  }

  private learn(topic: string, answer: TopicSettings | LogError): void {
    const { logger, clock } = this.context;
    const known = this.topics.get(topic) ?? { retentionMs: Infinity, askAtMs: 0, told: new Set() };
    this.topics.set(topic, known);
    const tell = (what: "denied" | "bytes", text: string): void => {
      if (!known.told.has(what)) logger.warn({ topic }, text);
      known.told.add(what);
    };
    if (answer instanceof LogError) {
      if (answer.kind === "unreachable" || answer.kind === "missing") return;
      known.askAtMs = clock.nowMs() + REFUSED_SETTINGS_MS;
      // What was last known is still the best guess.
      if (known.retentionMs === Infinity)
        tell(
          "denied",
          `Sublet cannot protect waiting messages of topic "${topic}" from retention, or warn of it: ${answer.message}`,
        );
      return;
    }
    const deletes = (answer["cleanup.policy"] ?? "delete").includes("delete");
    const [retentionMs = -1, bytes = -1] = KEYS.map((key) => Number(answer[key] ?? -1));
    known.retentionMs = deletes && retentionMs >= 0 ? retentionMs : Infinity;
    known.askAtMs = clock.nowMs() + SETTINGS_MS;
    if (deletes && bytes >= 0)
      tell(
        "bytes",
        `topic "${topic}" has a retention.bytes of ${bytes}, by which Kafka can remove waiting messages that Sublet has not copied`,
      );
  }

  /** Resolves to whether Kafka answered for every partition. */
  private async look(): Promise<boolean> {
    const { log, clock } = this.context;
    const byRetention = new Map<number, OwnedPartition[]>();
    for (const owned of this.partitions.values()) {
      const { exposure, ledger } = owned;
      const isDrained =
        ledger.progress.floor >= ledger.intake.position && !owned.hasUnread && ledger.schedule.window.restsForMs === 0;
      if (isDrained) exposure.threatAtMs = undefined;
      else if (
        exposure.retentionMs / 2 < clock.wallMs() &&
        byRetention.get(exposure.retentionMs)?.push(owned) === undefined
      )
        byRetention.set(exposure.retentionMs, [owned]);
    }
    const threatened: OwnedPartition[] = [];
    let isAnswered = true;
    for (const [retentionMs, some] of byRetention) {
      const found = await log.findOffsets(some, Math.round(clock.wallMs() - retentionMs / 2));
      some.forEach((owned, index) => {
        const oldBelow = found[index];
        isAnswered &&= typeof oldBelow === "number";
        if (typeof oldBelow === "number" && owned.phase !== "gone" && this.noteOld(owned, oldBelow))
          threatened.push(owned);
      });
    }
    const first = threatened.length === 0 ? 0 : this.threatTurn % threatened.length;
    this.threatTurn = first + THREATS_AT_ONCE;
    const turns = [...threatened.slice(first), ...threatened.slice(0, first)].slice(0, THREATS_AT_ONCE);
    await Promise.all(turns.map((owned) => this.readThreat(owned).catch(asLogError)));
    return isAnswered;
  }

  /** Returns whether anything old is unread or uncopied. */
  private noteOld(owned: OwnedPartition, oldBelow: number): boolean {
    const { context } = this;
    const { exposure, ledger } = owned;
    const { schedule, stayers, intake } = ledger;
    Object.assign(exposure, { oldBelow, stayingBelow: exposure.lastReach, lastReach: ledger.reach });
    this.copier.review(owned);
    // What is unread only because it has long to wait is read now, and gets until the next look for that.
    const isOld = intake.position < oldBelow;
    const readsBelow =
      isOld && (schedule.window.isRestScheduled || standsStill(owned, context.clock.nowMs())) ? oldBelow : 0;
    const startsToRead = readsBelow > 0 && intake.position >= stayers.readsBelow;
    schedule.window.readsBelow = oldBelow;
    stayers.readsBelow = readsBelow;
    if (startsToRead) context.wake();
    // An earlier owner may have copied more than has been read here.
    let offset = ledger.progress.finished.nextMissing(
      Math.max(intake.position, exposure.hasCopies ? exposure.unreadFrom : 0),
    );
    while (offset < oldBelow && this.copies.next(owned, offset) === offset)
      offset = ledger.progress.finished.nextMissing(offset + 1);
    exposure.unreadFrom = offset;
    const isThreatened = exposedOffset(owned) < oldBelow && (!startsToRead || exposure.uncopied !== undefined);
    if (!isThreatened) exposure.threatAtMs = undefined;
    return isThreatened;
  }

  private async readThreat(owned: OwnedPartition): Promise<void> {
    const { context } = this;
    const { topic, partition, exposure } = owned;
    const [start] = await context.log.findOffsets([owned], "earliest");
    if (typeof start !== "number" || this.isStopped) return;
    const offset = Math.max(start, exposedOffset(owned));
    this.reader ??= context.log.openReader(() => PEEK_BYTES * THREATS_AT_ONCE);
    const { pieces } = await readOnce(context, this.reader, { topic, partition, offset, maxBytes: PEEK_BYTES });
    for (const { messages } of pieces) {
      const first = messages.find((message) => message.offset >= offset);
      if (first === undefined) continue;
      const isOld = first.offset < exposure.oldBelow && first.timestampMs >= 0;
      exposure.threatAtMs = isOld ? first.timestampMs + exposure.retentionMs : undefined;
      return;
    }
    if (offset >= exposure.oldBelow) exposure.threatAtMs = undefined;
  }
}

function exposedOffset({ exposure, ledger }: OwnedPartition): number {
  return Math.min(exposure.uncopied?.offset ?? Infinity, Math.max(exposure.unreadFrom, ledger.intake.position));
}

/** Whether all that is open has long to wait, whatever the workers do. */
function standsStill({ ledger }: OwnedPartition, nowMs: number): boolean {
  const oldest = ledger.listing.oldest(nowMs);
  return oldest === undefined
    ? ledger.schedule.count > 0
    : oldest.state === "delayed" && oldest.dueInMs >= LONG_WAIT_MS;
}
