import type { Counters } from "../counters.js";
import type { Message } from "../message.js";
import type { Flow } from "./flow.js";
import { type OpenMessage, WRITING_DEAD_LETTER } from "./open-message.js";
import type { OpenMessages } from "./open-messages.js";
import type { Rules } from "./rules.js";

/** Refused dead letters come due in steps of this, so that many share one write. */
const RETRY_STEP_MS = 250;

export interface DueDeadLetter {
  readonly message: Message;
  readonly attempts: number;
  readonly error: string;
}

/** The messages of one partition that are bound for the dead-letter topic. */
export class DueDeadLetters {
  constructor(
    private readonly messages: OpenMessages,
    private readonly flow: Flow,
    private readonly rules: Rules,
    private readonly counters: Counters,
  ) {}

  /** Those that `take` would give. */
  get awaitingCount(): number {
    return this.messages.awaitingDeadLetter.size;
  }

  get writingCount(): number {
    return this.messages.writingDeadLetter.size;
  }

  has(offset: number): boolean {
    return this.messages.get(offset)?.fate.kind === "dead-letter";
  }

  /** The next one to write. `written` or `refused` must follow. */
  take(): DueDeadLetter | undefined {
    const next = this.messages.awaitingDeadLetter.first;
    if (next === undefined) return undefined;
    this.messages.move(next, WRITING_DEAD_LETTER, 0);
    return { message: next.payload as Message, attempts: next.attempts, error: next.lastError };
  }

  /** Only now, with Kafka's confirmation, may the commit pass the message. */
  written(offset: number, nowMs: number): void {
    if (this.beingWritten(offset) === undefined) return;
    this.flow.finish(offset, nowMs);
    this.counters.outcomes.deadLettered++;
  }

  refused(offset: number, nowMs: number): void {
    const message = this.beingWritten(offset);
    if (message?.fate.kind !== "dead-letter") return;
    const refusedWrites = message.fate.refusedWrites + 1;
    this.messages.setFate(message, { kind: "dead-letter", refusedWrites });
    const dueAtMs = nowMs + this.rules.deadLetterDelayMs(refusedWrites);
    this.flow.delay(message, Math.ceil(dueAtMs / RETRY_STEP_MS) * RETRY_STEP_MS, nowMs);
  }

  /** A late ack, or the end of the ledger, may have come first. */
  private beingWritten(offset: number): OpenMessage | undefined {
    const message = this.messages.get(offset);
    return message?.state.kind === "writing-dead-letter" ? message : undefined;
  }
}
