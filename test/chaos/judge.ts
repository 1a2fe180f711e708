import { PromiseChecker } from "../support/promise-checker.js";
import { LEASE_MS, REJECT_ERROR } from "./setup.js";
import type { Letter, Note, Place, Produced, Round, SeenLease, Span, Story } from "./story.js";

/** The longest that a lease may take to reach its worker, or a call to reach its replica. */
const SLACK_MS = 2000;
/** A dead letter's time and a stored delay go by the wall clock, and all other times by the monotonic one. */
const CLOCK_ERROR_MS = 250;
const RATE_BURST_MS = 150;
const MAX_VIOLATIONS = 20;

interface Message extends Produced {
  /** Its own round, or all of them if it is a lasting one. */
  readonly rounds: readonly Round[];
  readonly checker: PromiseChecker;
  readonly letters: Letter[];
  latest?: Held;
  /** When a reject was sent that the server then took. */
  rejectedAtMs?: number;
  /** The delay that the server took for its latest lease. */
  delay?: { readonly takenAtMs: number; readonly dueAtMs: number };
}

interface Held {
  readonly message: Message;
  readonly seenAtMs: number;
  /** It is surely live until then, unless its worker ends it. */
  untilMs: number;
  givenBack: boolean;
  /** When its latest extend, nack or ack was sent. */
  calledAtMs: number;
  extended?: (succeeded: boolean) => void;
  acked?: (answer: "refused" | "taken" | "committed") => void;
}

interface Stream {
  readonly replica: number;
  /** The leases that came on it, and those that it brought along in `held_lease_ids`. */
  own: Held[];
  brought: Held[];
}

const nameOf = ({ partition, offset }: Place) => `${partition}/${offset}`;
/** Undefined if the run ended before its first round. */
const roundAt = (rounds: readonly Round[], atMs: number): Round | undefined =>
  rounds.findLast(({ fromMs }) => fromMs <= atMs) ?? rounds[0];
const isWithin = (atMs: number, { fromMs, untilMs }: Span) => atMs >= fromMs && atMs <= untilMs + SLACK_MS;

/** The faults of these rounds in which the partition's owner may have forgotten something. */
function forgettings({ rounds, partition }: Pick<Message, "rounds" | "partition">): Span[] {
  return rounds.flatMap(({ excuses: { forgetting } }) =>
    forgetting?.partitions.includes(partition) ? [forgetting] : [],
  );
}

/** Holds a chaos run's story against the promises. */
export function judge(story: Story) {
  return new Judge(story).verdict();
}

/**
 * Each partition has a PromiseChecker for each round, so a fault's excuse reaches no other partition and no later
 * fault. Lasting messages have one for the whole run. This adds what spans the checkers, and what they do not know
 * of: repeats, delays, bounds, limits and dead letters.
 */
class Judge {
  private atMs = 0;
  private readonly violations = new Set<string>();
  private readonly checkers: { partition: number; rounds: readonly Round[]; checker: PromiseChecker }[] = [];
  private readonly messages = new Map<string, Message>();
  private readonly leases = new Map<string, Held>();
  private readonly live = new Set<Held>();
  private readonly streams = new Map<string, Stream>();
  /** The time at which the leases so far would all have gone, at exactly the rate limit. */
  private rateDueMs = -Infinity;
  /** Acks that waited for their commit. Such a commit also stores all that its partition took before the ack was sent. */
  private readonly storedAcks: (Span & { readonly partition: number })[] = [];
  private repeats = 0;
  private delaysKept = 0;

  constructor(private readonly story: Story) {
    const { ordering, partitions } = story.setup;
    const sets = story.lasting
      ? [{ rounds: story.rounds, messages: story.lasting }]
      : story.rounds.map((round) => ({ rounds: [round], messages: round.messages }));
    for (const { rounds, messages } of sets) {
      const checkers = Array.from({ length: partitions }, () => new PromiseChecker(() => this.atMs, SLACK_MS));
      this.checkers.push(...checkers.map((checker, partition) => ({ partition, rounds, checker })));
      for (const message of messages) {
        const { partition, offset, key } = message;
        checkers[partition].produced(partition, offset, { none: null, key, partition: "all" }[ordering]);
        this.messages.set(nameOf(message), { ...message, rounds, checker: checkers[partition], letters: [] });
      }
    }
  }

  verdict() {
    const { notes, letters, lasting } = this.story;
    const steps = [
      ...this.checkers.flatMap(({ partition, rounds, checker }) =>
        forgettings({ partition, rounds }).map(({ fromMs, untilMs }) => ({
          atMs: fromMs,
          run: () => checker.upset(untilMs - fromMs),
        })),
      ),
      ...notes.map((note) => ({ atMs: note.atMs, run: () => this.read(note) })),
      ...letters.map((letter) => ({ atMs: letter.atMs - CLOCK_ERROR_MS, run: () => this.written(letter) })),
    ];
    for (const { atMs, run } of steps.sort((a, b) => a.atMs - b.atMs)) {
      this.atMs = atMs;
      run();
      if (lasting) this.collectViolations();
    }
    for (const message of this.messages.values()) this.checkLetters(message);
    this.collectViolations();
    if (lasting && !notes.some((note) => note.kind === "commits" && note.spilled))
      this.violations.add("no commit that starts with sublet2: was seen, so the run did not test a spilled partition");
    return {
      messages: this.messages.size,
      unfinished: this.checkers.reduce((sum, { checker }) => sum + checker.unfinished().length, 0),
      repeats: this.repeats,
      delaysKept: this.delaysKept,
      deadLetters: letters.length,
      violations: [...this.violations],
    };
  }

  private collectViolations() {
    for (const { rounds, checker } of this.checkers)
      for (const text of checker.violations.splice(0)) this.fail(roundAt(rounds, this.atMs), text);
  }

  private read(note: Note) {
    if (note.kind === "commits") {
      for (const { partition, checker } of this.checkers) checker.committed(partition, note.offsets[partition]);
    } else if (note.kind === "opened") {
      const brought = note.heldIds.flatMap((id) => this.leases.get(id) ?? []);
      this.streams.set(note.stream, { replica: note.replica, own: [], brought });
    } else if (note.kind === "leased") {
      for (const lease of note.leases) this.leased(this.streams.get(note.stream) as Stream, lease);
    } else for (const id of note.ids) this.settled(note, id);
  }

  private settled(note: Extract<Note, { ids: string[] }>, id: string) {
    const held = this.leases.get(id);
    // A stream can be told of the loss of a lease that never reached it.
    if (held === undefined) return;
    const { checker } = held.message;
    if (note.kind === "extending") {
      held.calledAtMs = this.atMs;
      held.extended = checker.extending(id, LEASE_MS);
    } else if (note.kind === "extended") {
      held.untilMs = held.calledAtMs + LEASE_MS - SLACK_MS;
      held.extended?.(true);
    } else if (note.kind === "rejected") held.message.rejectedAtMs = held.calledAtMs;
    else if (note.kind === "delayed") this.delayed(held, note.delayMs);
    else if (note.kind === "acked") {
      held.acked?.(note.answer);
      if (note.answer === "committed")
        this.storedAcks.push({ partition: held.message.partition, fromMs: held.calledAtMs, untilMs: this.atMs });
    } else {
      if (note.kind === "acking") held.acked = checker.acking(id);
      if (note.kind !== "lost") held.calledAtMs = this.atMs;
      if (note.kind === "givingBack") held.givenBack = true;
      checker.ended(id);
      this.live.delete(held);
    }
  }

  private delayed(held: Held, delayMs: number) {
    const { message, untilMs, calledAtMs } = held;
    // The nack of a lease that had ended is stale, and changes nothing.
    if (message.latest === held && this.atMs < untilMs)
      message.delay = { takenAtMs: this.atMs, dueAtMs: calledAtMs + delayMs };
  }

  private leased(stream: Stream, lease: SeenLease) {
    const message = this.messages.get(nameOf(lease));
    if (message === undefined) throw new Error(`${nameOf(lease)} was never produced`);
    const { rounds, checker, delay } = message;
    const round = roundAt(rounds, this.atMs);
    message.delay = undefined;
    if (lease.bytes !== message.bytes)
      this.fail(round, `P7: ${nameOf(message)} had ${message.bytes} bytes, and came with ${lease.bytes}`);
    const untilMs = this.atMs + lease.durationMs - SLACK_MS;
    const held = { message, seenAtMs: this.atMs, untilMs, givenBack: false, calledAtMs: this.atMs };
    this.leases.set(lease.id, held);
    const known = checker.violations.length;
    checker.leased(checker.openStream(Infinity), lease);

    const mayBeStale = rounds.some(({ excuses: { frozen } }) => {
      const viaFrozen = frozen?.replica === stream.replica || frozen?.partitions.includes(lease.partition);
      return frozen !== undefined && viaFrozen && isWithin(this.atMs, { ...frozen, fromMs: frozen.untilMs });
    });
    if (mayBeStale) {
      // It may have been given at any time since the freeze began, so nothing follows from when it arrived.
      checker.violations.length = known;
      checker.ended(lease.id);
      message.latest = undefined;
      return;
    }
    this.checkRepeat(round, message);
    if (delay !== undefined) this.checkDelay(round, message, delay);
    message.latest = held;
    this.live.add(held);
    stream.own.push(held);
    this.checkStream(round, stream);
    this.checkLimits(round);
  }

  /** The faults that have begun, and may have wiped out what happened to the message at that time. */
  private faultsSince(message: Message, thenMs: number) {
    return forgettings(message).filter(({ fromMs, untilMs }) => this.atMs >= fromMs && thenMs <= untilMs + SLACK_MS);
  }

  private mayBeForgotten(message: Message, thenMs: number) {
    return this.faultsSince(message, thenMs).length > 0;
  }

  private isLive(held: Held) {
    if (this.atMs >= held.untilMs || this.mayBeForgotten(held.message, held.seenAtMs)) this.live.delete(held);
    return this.live.has(held);
  }

  private checkRepeat(round: Round | undefined, message: Message) {
    const { latest, rejectedAtMs, rounds } = message;
    const name = nameOf(message);
    if (rejectedAtMs !== undefined && !this.mayBeForgotten(message, rejectedAtMs))
      this.fail(round, `${name} went to a worker again after its reject was taken`);
    if (latest === undefined || latest.givenBack) return;
    this.repeats++;
    if (round?.fault === "clean stop" && roundAt(rounds, latest.seenAtMs) === round)
      this.fail(round, `${name} was repeated, which no worker had asked for`);
    else if (this.atMs < latest.untilMs && !this.mayBeForgotten(message, latest.seenAtMs))
      this.fail(round, `P3: ${name} was repeated before its lease had run out`);
  }

  /** A delay may be cut short only by a fault that came before its nack was known to be committed. */
  private checkDelay(
    round: Round | undefined,
    message: Message,
    { takenAtMs, dueAtMs }: NonNullable<Message["delay"]>,
  ) {
    if (this.atMs >= dueAtMs - CLOCK_ERROR_MS) {
      this.delaysKept++;
      return;
    }
    const stored = this.storedAcks.find(
      ({ partition, fromMs }) => partition === message.partition && fromMs > takenAtMs,
    );
    const faults = this.faultsSince(message, (message.latest as Held).seenAtMs);
    if (faults.some(({ fromMs }) => stored === undefined || fromMs <= stored.untilMs)) return;
    this.fail(round, `${nameOf(message)} went out ${Math.round(dueAtMs - this.atMs)} ms before its delay was over`);
  }

  private checkStream(round: Round | undefined, stream: Stream) {
    const { maxMessages, maxBytes } = this.story.setup;
    stream.own = stream.own.filter((held) => this.isLive(held));
    stream.brought = stream.brought.filter((held) => this.isLive(held));
    const count = stream.own.length + stream.brought.length;
    if (count > maxMessages) this.fail(round, `P4: a stream that asked for ${maxMessages} holds ${count}`);
    const bytes = stream.own.reduce((sum, { message }) => sum + message.bytes, 0);
    if (bytes > maxBytes && stream.own.length > 1)
      this.fail(round, `P4: a stream that asked for ${maxBytes} bytes holds more, in several messages`);
  }

  private checkLimits(round: Round | undefined) {
    const { maxInFlight, rateLimit } = this.story.setup;
    if (maxInFlight > 0 && this.live.size > maxInFlight) {
      const count = [...this.live].filter((held) => this.isLive(held)).length;
      if (count > maxInFlight) this.fail(round, `more leases are live than the maxInFlight of ${maxInFlight}`);
    }
    if (rateLimit === 0) return;
    if (this.rateDueMs > this.atMs + RATE_BURST_MS + SLACK_MS)
      this.fail(round, `leases came faster than the rateLimit of ${rateLimit}`);
    this.rateDueMs = Math.max(this.rateDueMs, this.atMs) + 1000 / rateLimit;
  }

  private written(letter: Letter) {
    const message = this.messages.get(nameOf(letter));
    if (message === undefined) throw new Error(`${nameOf(letter)} has a dead letter, and was never produced`);
    message.letters.push(letter);
    message.checker.excused(letter.partition, letter.offset);
  }

  private checkLetters(message: Message) {
    const { letters, poison, rejectedAtMs } = message;
    const round = roundAt(message.rounds, letters[0]?.atMs ?? this.atMs);
    const { maxAttempts } = this.story.setup;
    const name = nameOf(message);
    if (rejectedAtMs !== undefined && letters.length === 0)
      this.fail(round, `${name} was rejected, and has no dead letter`);
    for (const { attempts, error } of letters) {
      const isExhausted = maxAttempts > 0 && attempts >= maxAttempts;
      if (!isExhausted && !(poison && error === REJECT_ERROR && attempts > 0))
        this.fail(round, `${name} has a dead letter with no cause: "${error}" after ${attempts} attempts`);
    }
    const writesInDoubt = round?.excuses.writesInDoubt;
    const mayBeWrittenAgain = ({ atMs }: Letter) =>
      this.mayBeForgotten(message, atMs) ||
      (writesInDoubt !== undefined && isWithin(atMs, { ...writesInDoubt, fromMs: writesInDoubt.fromMs - SLACK_MS }));
    if (!letters.slice(0, -1).every(mayBeWrittenAgain)) this.fail(round, `${name} has ${letters.length} dead letters`);
  }

  private fail(round: Round | undefined, text: string) {
    const when = round ? `round ${this.story.rounds.indexOf(round) + 1} (${round.fault})` : "before any round";
    if (this.violations.size < MAX_VIOLATIONS) this.violations.add(`${when}: ${text}`);
  }
}
