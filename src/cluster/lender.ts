import type { Cancel } from "../log/clock.js";
import { LogError } from "../log/log-error.js";
import type { QueueParts } from "../queue/queue-parts.js";
import { explainOwnIdle } from "../queue/status/idle.js";
import { FrameWriter } from "./links/frame-writer.js";
import { type Answer, type Ask, type AskOf, SILENCE_MS, type Supply, type Wire } from "./links/link.js";
import { ProxyStream } from "./proxy-stream.js";

export interface LenderHost {
  readonly parts: QueueParts;
  answerCall(name: string, body: unknown): Promise<unknown>;
  permitsReported(lender: Lender, report: AskOf<"permits">): void;
  lenderClosed(lender: Lender): void;
}

/** A borrower that is frozen for this long loses its link. It has long since given up on it by itself. */
const PATIENCE_MS = SILENCE_MS * 2;

/** Serves one other replica's link to this one. */
export class Lender {
  /** Streams on the borrower. */
  workers = 0;
  isClosed = false;
  private readonly proxies = new Map<number, ProxyStream>();
  private readonly changed = new Set<ProxyStream>();
  private readonly takes = new Map<ProxyStream, AskOf<"take">>();
  private readonly writer: FrameWriter<Answer>;
  private told: Supply | undefined;
  private pinged = false;
  private cancelTimer: Cancel | undefined;

  constructor(
    readonly borrowerId: string,
    private readonly wire: Wire,
    private readonly host: LenderHost,
  ) {
    this.writer = new FrameWriter(wire, host.parts.context.clock);
  }

  receive(ask: Ask): void {
    const { context, claims, dispatcher } = this.host.parts;
    if (ask.kind === "ping") {
      this.workers = ask.workers;
      this.pinged = true;
      this.cancelTimer?.();
      this.cancelTimer = context.clock.after(PATIENCE_MS, () => this.close("the borrower has gone quiet"));
    } else if (ask.kind === "take") {
      const proxy = this.proxy(ask);
      proxy.openCredit(ask);
      proxy.listening = !ask.alone;
      this.takes.set(proxy, ask);
      dispatcher.review(proxy);
    } else if (ask.kind === "claim") {
      const proxy = this.proxy(ask);
      proxy.closed = ask.closed;
      for (const leaseId of ask.leaseIds) claims.add(proxy, leaseId, { bytes: 0, leasedAtMs: context.clock.nowMs() });
    } else if (ask.kind === "close") this.closeProxy(ask);
    else if (ask.kind === "permits") this.host.permitsReported(this, ask);
    else if (ask.kind === "call") void this.answerCall(ask);
    context.wake();
  }

  send(answer: Answer): void {
    this.writer.write(answer);
  }

  /** The streams that have asked for a message that must run alone. */
  *emptyStreams(): Iterable<ProxyStream> {
    for (const [proxy, { alone }] of this.takes) if (alone && !proxy.closed) yield proxy;
  }

  /** After a turn's dispatch: answers every take, with leases or without, and tells what has changed. */
  answerTakes(supply: () => Supply): void {
    const { parts } = this.host;
    const answered = this.takes.size > 0;
    for (const proxy of this.takes.keys()) {
      const { leases } = proxy.takeAll();
      proxy.listening = false;
      parts.dispatcher.review(proxy);
      const bytes = leases.reduce((sum, { message }) => sum + message.bytes, 0);
      this.writer.write(
        { kind: "given", stream: proxy.id, count: leases.length, neededBytes: proxy.neededBytes },
        bytes,
        leases,
      );
    }
    this.takes.clear();
    for (const proxy of this.changed) {
      this.writer.write({
        kind: "ended",
        stream: proxy.id,
        settled: proxy.settled.splice(0),
        lost: proxy.lost.splice(0),
        moved: proxy.moved.splice(0),
      });
    }
    this.changed.clear();
    const now = supply();
    const before = this.told;
    if (
      answered ||
      this.pinged ||
      before === undefined ||
      before.ready > 0 !== now.ready > 0 ||
      before.isolated !== now.isolated
    ) {
      this.told = { ...now, idle: this.pinged ? explainOwnIdle(parts) : before?.idle };
      this.pinged = false;
      this.writer.write({ kind: "supply", ...this.told });
    }
    this.writer.flush();
  }

  /** Leases outlive the link, as they outlive a stream. */
  close(why: string): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.cancelTimer?.();
    for (const stream of [...this.proxies.keys()])
      this.closeProxy({ kind: "close", stream, workerLeft: false, followed: false });
    this.host.lenderClosed(this);
    this.wire.close(why);
  }

  private proxy(ask: AskOf<"take" | "claim">): ProxyStream {
    const proxy = this.proxies.get(ask.stream) ?? new ProxyStream(ask.stream, ask, this.changed);
    this.proxies.set(ask.stream, proxy);
    return proxy;
  }

  private closeProxy({ stream, workerLeft, followed }: AskOf<"close">): void {
    const { dispatcher, settler, context } = this.host.parts;
    const proxy = this.proxies.get(stream);
    if (proxy === undefined) return;
    proxy.followed = followed;
    dispatcher.disconnect(proxy);
    if (workerLeft && proxy.options.releaseOnDisconnect) settler.releaseAll(proxy, context.clock.nowMs());
    if (!followed) this.proxies.delete(stream);
  }

  private async answerCall({ id, name, body }: AskOf<"call">): Promise<void> {
    try {
      this.send({ kind: "reply", id, body: await this.host.answerCall(name, body) });
    } catch (error) {
      if (!(error instanceof LogError))
        this.host.parts.context.logger.error({ err: error }, "a call from another replica failed");
      const { kind, message } =
        error instanceof LogError ? error : new LogError("refused", "the other replica failed: see its log");
      this.send({ kind: "reply", id, error: { kind, message } });
    }
  }
}
