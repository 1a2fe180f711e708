import type { Grant } from "../../core/lease/lease.js";
import { type Backoff, backoffMs } from "../../core/policy.js";
import { HUNGERS, type Hunger } from "../../core/scheduling/scheduler.js";
import type { Cancel } from "../../log/clock.js";
import type { Member } from "../../log/log.js";
import { LogError, type LogErrorKind } from "../../log/log-error.js";
import { guard, type QueueContext } from "../../queue/index.js";
import { FrameWriter } from "./frame-writer.js";
import { type Answer, type Ask, type Dial, type Frame, PING_MS, SILENCE_MS, type Wire } from "./link.js";

/** What this replica's streams want. */
interface Demand {
  readonly workers: number;
  readonly hunger: Hunger;
  readonly roomBytes?: number | undefined;
}

export interface PeerListener {
  answer(answer: Answer, grants: readonly Grant[]): void;
  /** The link has closed, so nothing that was asked on it will be answered. */
  down(): void;
  demand(): Demand;
}

const REDIAL: Backoff = { initialMs: 50, maxMs: 1000, multiplier: 2 };
/** A replica that is restarting is not worth a warning. */
const QUIET_FAILURES = 4;

/** Another replica of one queue, as its borrower sees it. The link is dialled again for as long as it is a member. */
export class Peer {
  private up = false;
  private silent = false;
  private readsSpans = false;
  private told: Demand = { workers: 0, hunger: "none" };
  private link: { readonly wire: Wire; readonly writer: FrameWriter<Ask> } | undefined;
  private readonly calls = new Map<number, (outcome: { body: unknown } | LogError) => void>();
  private lastCallId = 0;
  private failures = 0;
  private why = "no answer yet";
  private heardAtMs = 0;
  private cancelTimer: Cancel | undefined;
  private closed = false;

  constructor(
    public member: Member,
    private readonly context: QueueContext,
    private readonly dial: Dial,
    private readonly listener: PeerListener,
  ) {
    this.connect();
  }

  /** Whether it has answered on the present link. */
  get isUp(): boolean {
    return this.up;
  }

  /** Whether the last link that was up ended in silence, and was not closed. */
  get wentSilent(): boolean {
    return this.silent;
  }

  /** False until it has said so. */
  get takesSpans(): boolean {
    return this.readsSpans;
  }

  get unreachable(): LogError {
    return new LogError(
      "unreachable",
      `the replica that advertises ${this.member.address} cannot be reached: ${this.why}`,
    );
  }

  /** Whether a try has failed since it last answered. */
  get isFailing(): boolean {
    return this.failures > 0;
  }

  send(ask: Ask, bytes = 0): void {
    this.link?.writer.write(ask, bytes);
  }

  flush(): void {
    this.link?.writer.flush();
  }

  /** Hunger comes and goes with every turn under load, so its end can wait for the next ping. */
  pingIfChanged(): void {
    const { workers, hunger } = this.listener.demand();
    if (workers !== this.told.workers || HUNGERS.indexOf(hunger) > HUNGERS.indexOf(this.told.hunger)) this.ping();
  }

  /** Fails with a LogError, at the latest after `maxMs`. */
  call(name: string, body: unknown, maxMs: number, bytes = 0): Promise<unknown> {
    if (this.link === undefined) return Promise.reject(this.unreachable);
    return new Promise((resolve, reject) => {
      const id = ++this.lastCallId;
      const late = (): void =>
        end(new LogError("unreachable", `the replica that advertises ${this.member.address} did not answer in time`));
      const cancel = this.context.clock.after(maxMs, late);
      const end = (outcome: { body: unknown } | LogError): void => {
        cancel();
        this.calls.delete(id);
        if (outcome instanceof LogError) reject(outcome);
        else resolve(outcome.body);
      };
      this.calls.set(id, end);
      this.send({ kind: "call", id, name, body }, bytes);
    });
  }

  close(): void {
    this.closed = true;
    this.drop("it has left the group");
    this.context.problems.set(this.member.replicaId, undefined);
  }

  private connect(): void {
    const { clock, settings, identity } = this.context;
    const wire: Wire = this.dial(this.member.address, {
      frame: (frame) => {
        if (this.link?.wire === wire) guard(this.context, () => this.receive(frame));
      },
      closed: (why) => {
        if (this.link?.wire === wire) guard(this.context, () => this.drop(why));
      },
    });
    this.link = { wire, writer: new FrameWriter(wire, clock) };
    this.heardAtMs = clock.nowMs();
    this.send({ kind: "hello", queue: settings.name, from: identity.replicaId, to: this.member.replicaId });
    this.tick();
  }

  private ping(): void {
    this.told = this.listener.demand();
    this.send({ kind: "ping", ...this.told });
  }

  private tick(): void {
    const { clock } = this.context;
    if (clock.nowMs() - this.heardAtMs >= SILENCE_MS) this.drop(`no answer in ${SILENCE_MS / 1000} s`);
    else {
      this.ping();
      this.cancelTimer = clock.after(PING_MS, () => this.tick());
    }
  }

  private receive({ items, leases, runs }: Frame): void {
    const { clock, problems } = this.context;
    this.heardAtMs = clock.nowMs();
    this.up = true;
    this.failures = 0;
    problems.set(this.member.replicaId, undefined);
    let [nextLease, nextRun] = [0, 0];
    for (const answer of items as readonly Answer[]) {
      if (answer.kind === "reply") {
        const { body, error } = answer;
        this.calls.get(answer.id)?.(error ? new LogError(error.kind as LogErrorKind, error.message) : { body });
      } else if (answer.kind === "given") {
        const { count, runCount = 0 } = answer;
        const grants = [...leases.slice(nextLease, nextLease + count), ...runs.slice(nextRun, nextRun + runCount)];
        this.listener.answer(answer, grants);
        nextLease += count;
        nextRun += runCount;
      } else {
        if (answer.kind === "supply") this.readsSpans = answer.takesSpans === true;
        this.listener.answer(answer, []);
      }
    }
    this.context.wake();
  }

  private drop(why: string): void {
    const { clock, random, problems } = this.context;
    const { link } = this;
    this.cancelTimer?.();
    if (this.up) this.silent = clock.nowMs() - this.heardAtMs > 2 * PING_MS;
    this.link = undefined;
    this.up = false;
    this.why = why;
    link?.wire.close(why);
    for (const end of this.calls.values()) end(this.unreachable);
    this.listener.down();
    this.context.wake();
    if (this.closed) return;
    if (++this.failures > QUIET_FAILURES) problems.set(this.member.replicaId, this.unreachable);
    this.cancelTimer = clock.after(backoffMs(REDIAL, this.failures, random), () => this.connect());
  }
}
