import { finishedRoomBytes, MAX_CHECKPOINT_CHARS } from "../checkpoint/checkpoint.js";
import { TokenBucket } from "../collections/token-bucket.js";
import type { Risk } from "../lease/hold.js";
import { type Backoff, backoffMs, type Ordering, type Policy, type Random } from "../policy.js";

const BRAKE_TOKENS = 20;
const BRAKE_REFILL_MS = 60_000;
/** With no limit on attempts, a suspect's attempts count as its last from this one on. */
const LAST_ATTEMPT_WITHOUT_LIMIT = 5;
const DEAD_LETTER_BACKOFF: Backoff = { initialMs: 500, maxMs: 30_000, multiplier: 2 };

/** What all partitions of one queue decide by: its policy, its outage brake, the wall clock, and the room in a checkpoint. */
export class Rules {
  /** The latest reading. Each turn starts with one, and so does each batch that is taken in. */
  wallMs = 0;
  /** Spent by each message that runs out of attempts, so that an outage cannot dead-letter a whole topic. */
  private readonly brake = new TokenBucket(BRAKE_TOKENS, 1 / BRAKE_REFILL_MS);
  private braking = false;
  private steppedBack = false;
  private chars = MAX_CHECKPOINT_CHARS;
  private roomBytes = finishedRoomBytes(MAX_CHECKPOINT_CHARS);

  constructor(
    readonly queue: string,
    private current: Policy,
    private readonly random: Random,
    /** Its messages have been through the queue before, so no filter, schedule or key order applies. */
    private readonly redriveTopic = "",
  ) {}

  get policy(): Policy {
    return this.current;
  }

  /** Whether the last message that ran out of attempts was kept back by the brake. */
  get isBraking(): boolean {
    return this.braking;
  }

  /** The longest commit metadata that Kafka is believed to take. */
  get checkpointChars(): number {
    return this.chars;
  }

  get finishedRoomBytes(): number {
    return this.roomBytes;
  }

  /** Its `ordering` and `delay` must be the same. */
  changePolicy(policy: Policy): void {
    this.current = policy;
    this.braking &&= policy.outageBrake && policy.maxAttempts > 0;
  }

  /** Takes a reading of the wall clock. */
  noteWall(wallMs: number): void {
    this.steppedBack ||= wallMs < this.wallMs;
    this.wallMs = wallMs;
  }

  /** Whether the wall clock has stepped back since the last call. */
  takeStepBack(): boolean {
    const { steppedBack } = this;
    this.steppedBack = false;
    return steppedBack;
  }

  limitCheckpoints(chars: number): void {
    this.chars = chars;
    this.roomBytes = finishedRoomBytes(chars);
  }

  isRedriven(topic: string): boolean {
    return topic === this.redriveTopic;
  }

  delayOf(topic: string): number {
    return this.isRedriven(topic) ? 0 : this.current.delayMs;
  }

  orderingOf(topic: string): Ordering {
    return this.isRedriven(topic) ? "none" : this.current.ordering;
  }

  filterOf(topic: string): Policy["filter"] {
    return this.isRedriven(topic) ? undefined : this.current.filter;
  }

  /** From this attempt on, a suspect shares no stream with another. */
  get lastAttempt(): number {
    return this.current.maxAttempts || LAST_ATTEMPT_WITHOUT_LIMIT;
  }

  riskOf(attempt: number, hasExpired: boolean): Risk {
    if (!hasExpired) return "none";
    return attempt >= this.lastAttempt ? "last-attempt" : "suspect";
  }

  retryDelayMs(attempts: number): number {
    return backoffMs(this.current.backoff, attempts, this.random);
  }

  deadLetterDelayMs(refusedWrites: number): number {
    return backoffMs(DEAD_LETTER_BACKOFF, refusedWrites, this.random);
  }

  noteSuccess(count = 1): void {
    this.brake.add(count);
    this.braking = false;
  }

  /** Whether a message that has just failed is dead-lettered. If so, that spends one of the brake's tokens. */
  givesUpAfter(attempts: number, nowMs: number): boolean {
    const { maxAttempts, outageBrake } = this.current;
    if (maxAttempts === 0 || attempts < maxAttempts) return false;
    if (!outageBrake) return true;
    this.braking = this.brake.available(nowMs) === 0;
    if (!this.braking) this.brake.add(-1);
    return !this.braking;
  }
}
