import { Hold } from "../core/lease/hold.js";
import { Run } from "../core/lease/run.js";
import { NO_ROOM, type Plan, type Room } from "../core/scheduling/scheduler.js";
import type { Cancel } from "../log/clock.js";
import { LogError } from "../log/log-error.js";
import { type LocalQueue, spawn } from "../queue/index.js";
import { FrameWriter } from "./links/frame-writer.js";
import { type Answer, type Ask, type AskOf, SILENCE_MS, type Wire } from "./links/link.js";
import { RemoteStream } from "./remote-stream.js";
import { toSupply } from "./supply.js";

export interface LenderHost {
  answerCall(name: string, body: unknown): Promise<unknown>;
  permitsReported(report: AskOf<"permits">): void;
  closed(): void;
}

/** What the queue could give after a turn, and the most that is worth asking for under its limits. */
export type Stock = ReturnType<LocalQueue["offer"]> & { readonly most: number };

/** A borrower that is frozen for this long loses its link. It has long since given up on it by itself. */
const PATIENCE_MS = SILENCE_MS * 2;
/** How long a take waits here for a permit or a payload, before it is answered with nothing. */
const MAX_TAKE_MS = 500;

/** Serves one other replica's link to this one. */
export class Lender {
  private readonly streams = new Map<number, RemoteStream>();
  private readonly withNews = new Set<RemoteStream>();
  /** The streams that have credit here, and when that must go back. */
  private readonly takes = new Map<RemoteStream, number>();
  private readonly writer: FrameWriter<Answer>;
  private ping: AskOf<"ping"> = { kind: "ping", workers: 0 };
  private isPinged = false;
  private told: { readonly gist: string; readonly idle: ReturnType<LocalQueue["explainIdle"]> | undefined } | undefined;
  private closed = false;
  private cancelTimer: Cancel | undefined;

  constructor(
    private readonly wire: Wire,
    private readonly queue: LocalQueue,
    private readonly host: LenderHost,
  ) {
    this.writer = new FrameWriter(wire, queue.context.clock);
  }

  get isClosed(): boolean {
    return this.closed;
  }

  /** Streams on the borrower. */
  get workers(): number {
    return this.ping.workers;
  }

  /** A release that does not say may always have room. */
  get room(): Room {
    const { workers, hunger = workers > 0 ? "hungry" : "none", roomBytes: bytes } = this.ping;
    return hunger === "none" ? NO_ROOM : { hunger, bytes };
  }

  receive(ask: Ask): void {
    const { context } = this.queue;
    const nowMs = context.clock.nowMs();
    if (ask.kind === "ping") {
      this.ping = ask;
      this.isPinged = true;
      this.cancelTimer?.();
      this.cancelTimer = context.clock.after(PATIENCE_MS, () => this.close("the borrower has gone quiet"));
    } else if (ask.kind === "take") {
      const stream = this.stream(ask);
      stream.open(ask);
      this.takes.set(stream, nowMs + MAX_TAKE_MS);
    } else if (ask.kind === "claim") {
      const stream = this.stream(ask);
      if (ask.closed) stream.close(true);
      for (const leaseId of ask.leaseIds) this.queue.claim(new Hold(stream, 0, "none", nowMs, leaseId));
    } else if (ask.kind === "close") this.closeStream(ask);
    else if (ask.kind === "permits") this.host.permitsReported(ask);
    else if (ask.kind === "call") spawn(context, this.answerCall(ask));
    context.wake();
  }

  send(answer: Answer): void {
    this.writer.write(answer);
  }

  /** After a turn: answers the takes that need not wait, and tells what has changed. Returns when the others must be. */
  answer(plan: Plan, stock: Stock, nowMs: number): number {
    const lackedPermits = plan.permitsWanted > 0 && stock.most > 0;
    const takesBefore = this.takes.size;
    let nextMs = Infinity;
    let waitingPlaces = 0;
    for (const [stream, untilMs] of this.takes) {
      const mayWait = !stream.hasLeases && !stream.isClosed && nowMs < untilMs;
      if (mayWait && (lackedPermits || plan.promised.has(stream))) {
        nextMs = Math.min(nextMs, untilMs);
        waitingPlaces += stream.credit.places;
      } else this.answerTake(stream, lackedPermits, stock);
    }
    for (const stream of this.withNews) this.send(stream.takeNews() as Answer);
    this.withNews.clear();
    const ready = Math.max(0, Math.min(stock.ready, stock.most - waitingPlaces));
    const candidates = stock.most > waitingPlaces ? stock.candidates : [];
    this.tellSupply({ ready, candidates }, this.takes.size < takesBefore, nowMs);
    this.writer.flush();
    return nextMs;
  }

  /** Leases outlive the link, as they outlive a stream. */
  close(why: string): void {
    if (this.closed) return;
    this.closed = true;
    this.cancelTimer?.();
    for (const stream of this.streams.values()) stream.close(false);
    this.host.closed();
    this.wire.close(why);
  }

  private answerTake(stream: RemoteStream, lackedPermits: boolean, { ready, candidates }: Stock): void {
    const { grants, risks } = stream.takeGiven();
    const runCount = grants.filter((grant) => grant instanceof Run).length;
    this.takes.delete(stream);
    // A release that knows of nothing set aside would ask again at once, for ever.
    const sizes =
      grants.length + ready > 0 ? [] : candidates.flatMap(({ risk, bytes }) => (risk === "last-attempt" ? [] : bytes));
    const neededBytes = sizes.length === 0 ? 0 : Math.min(...sizes);
    this.writer.write(
      {
        kind: "given",
        stream: stream.id,
        count: grants.length - runCount,
        runCount,
        neededBytes,
        risks,
        lackedPermits,
      },
      grants.reduce((sum, grant) => sum + (grant instanceof Run ? grant : grant.message).bytes, 0),
      grants,
    );
  }

  private tellSupply(offer: Omit<Stock, "most">, hasAnswered: boolean, nowMs: number): void {
    const { queue } = this;
    const gist = [
      offer.ready > 0,
      ...offer.candidates.map(({ risk, bytes, sinceMs }) => `${risk} ${bytes} ${sinceMs}`),
    ].join();
    if (!hasAnswered && !this.isPinged && gist === this.told?.gist) return;
    this.told = { gist, idle: this.isPinged ? queue.explainIdle() : this.told?.idle };
    this.isPinged = false;
    this.send({ kind: "supply", ...toSupply(offer, queue.countWorkers(), nowMs), idle: this.told.idle });
  }

  private stream(ask: AskOf<"take" | "claim">): RemoteStream {
    const stream =
      this.streams.get(ask.stream) ??
      new RemoteStream(ask.stream, ask, this.queue.line, (each) => this.withNews.add(each));
    this.streams.set(ask.stream, stream);
    return stream;
  }

  private closeStream({ stream: id, workerLeft, followed }: AskOf<"close">): void {
    const stream = this.streams.get(id);
    if (stream === undefined) return;
    stream.close(followed);
    if (workerLeft && stream.releasesOnDisconnect) this.queue.expireHeldBy(stream);
    if (!followed) this.streams.delete(id);
  }

  private async answerCall({ id, name, body }: AskOf<"call">): Promise<void> {
    try {
      this.send({ kind: "reply", id, body: await this.host.answerCall(name, body) });
    } catch (error) {
      if (!(error instanceof LogError))
        this.queue.context.logger.error({ err: error }, "a call from another replica failed");
      const { kind, message } =
        error instanceof LogError ? error : new LogError("refused", "the other replica failed: see its log");
      this.send({ kind: "reply", id, error: { kind, message } });
    }
  }
}
