import type { IncomingHttpHeaders, OutgoingHttpHeaders, ServerHttp2Stream } from "node:http2";
import { ConnectError } from "@connectrpc/connect";
import { setTrailerStatus } from "@connectrpc/connect/protocol-grpc";
import type { Logger } from "pino";
import { FRAME_HEAD_BYTES } from "../wire/frames.js";
import { SERVER_HEADER } from "../wire/refusal.js";
import type { Caller } from "./access/caller.js";
import type { Gate } from "./access/gate.js";
import { toConnectError } from "./errors.js";
import { LIMITS } from "./limits.js";
import type { Pass } from "./listener.js";
import type { QuickMethod } from "./quick-methods.js";

const TIMEOUT = /^\d{1,8}[HMSmun]$/;
const ACCEPTS_GZIP = /(^|,)\s*gzip\s*(,|$)/;
const PLAIN_HEADERS: OutgoingHttpHeaders = {
  ":status": 200,
  "content-type": "application/grpc+proto",
  [SERVER_HEADER]: "1",
};
const GZIP_HEADERS: OutgoingHttpHeaders = { ...PLAIN_HEADERS, "grpc-encoding": "gzip" };
const OK: OutgoingHttpHeaders = { "grpc-status": "0" };
/** A body that has not ended within one or two of these is left to Connect, which has the limit on its time. */
const PATIENCE_MS = 20;

/**
 * Answers plain binary gRPC calls of a few unary methods straight on their HTTP/2 streams. Connect's generators and
 * signals, and Node's request and response objects, cost many times what an ack does.
 *
 * It takes only what is beyond doubt. A call that is refused, slow, large or odd in any way goes to Connect with all
 * that has been read of it, so no refusal is worded here.
 */
export class QuickCalls {
  /** The calls whose bodies have not ended: those since the last sweep, and those before it. */
  private arriving = { young: new Set<QuickCall>(), old: new Set<QuickCall>() };
  private timer: NodeJS.Timeout | undefined;
  private authority: string | undefined;

  constructor(
    /** By path. */
    private readonly methods: ReadonlyMap<string | undefined, QuickMethod>,
    readonly gate: Gate,
    readonly logger: Logger,
  ) {}

  /** `pass` has Connect serve the stream. */
  serve(stream: ServerHttp2Stream, headers: IncomingHttpHeaders, pass: Pass): void {
    const method = this.methods.get(headers[":path"]);
    if (method === undefined || stream.endAfterHeaders || !this.isPlain(headers) || this.gate.foreignPage(headers)) {
      pass();
      return;
    }
    stream.on("error", ignore);
    const start = (identified: Caller | ConnectError): void => {
      if (stream.destroyed) return;
      const caller = this.gate.enter("checked", identified);
      if (caller instanceof ConnectError) pass();
      else this.await(new QuickCall(this, stream, headers, method, caller, pass));
    };
    const identified = this.gate.identify("checked", headers);
    if (identified instanceof Promise) void identified.then(start);
    else start(identified);
  }

  /** Its body has ended, or it has been given up. */
  arrived(call: QuickCall): void {
    if (!this.arriving.young.delete(call)) this.arriving.old.delete(call);
  }

  private isPlain(headers: IncomingHttpHeaders): boolean {
    const {
      "content-type": type,
      "grpc-encoding": encoding,
      "grpc-timeout": timeout,
      ":authority": authority,
    } = headers;
    if (authority === undefined || (authority !== this.authority && !URL.canParse(`http://${authority}`))) return false;
    this.authority = authority;
    return (
      headers[":method"] === "POST" &&
      (type === "application/grpc" || type === "application/grpc+proto") &&
      (encoding === undefined || encoding === "identity") &&
      (timeout === undefined || TIMEOUT.test(String(timeout))) &&
      headers.expect === undefined
    );
  }

  private await(call: QuickCall): void {
    this.arriving.young.add(call);
    this.timer ??= setInterval(() => this.sweep(), PATIENCE_MS).unref();
  }

  private sweep(): void {
    const { young, old } = this.arriving;
    for (const call of old) call.giveUp();
    this.arriving = { young: old, old: young };
    if (young.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }
}

/** One call that has passed the gate. */
class QuickCall {
  private readonly chunks: Buffer[] = [];
  private bytes = 0;

  constructor(
    private readonly calls: QuickCalls,
    private readonly stream: ServerHttp2Stream,
    private readonly headers: IncomingHttpHeaders,
    private readonly method: QuickMethod,
    private readonly caller: Caller,
    private readonly pass: Pass,
  ) {
    stream.on("data", this.onData).on("end", this.onEnd).on("close", this.onClose);
  }

  /** Hands it to Connect, which puts it through the gate again. */
  giveUp(): void {
    const { stream, chunks } = this;
    stream.off("data", this.onData).off("end", this.onEnd).off("close", this.onClose);
    this.onClose();
    if (!stream.destroyed) this.pass(chunks);
  }

  private readonly onData = (chunk: Buffer): void => {
    this.chunks.push(chunk);
    this.bytes += chunk.length;
    if (this.bytes > LIMITS.smallRequestBytes) this.giveUp();
  };

  private readonly onEnd = (): void => {
    const call = this.read();
    if (call === undefined) {
      this.giveUp();
      return;
    }
    this.calls.arrived(this);
    call(this.caller)
      .then(
        (frame) => this.answer(frame, OK),
        (error: unknown) => this.answer(undefined, trailersOf(toConnectError(error, this.calls.logger))),
      )
      .catch(() => this.stream.destroy());
  };

  private readonly onClose = (): void => {
    this.calls.arrived(this);
    this.calls.gate.leave("checked");
  };

  /** Undefined unless the body is exactly one sound message, from a caller that has not cancelled the call. */
  private read(): ReturnType<QuickMethod> | undefined {
    const { chunks, bytes } = this;
    const body = chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks);
    if (this.stream.aborted || bytes < FRAME_HEAD_BYTES) return undefined;
    if (body[0] !== 0 || body.readUInt32BE(1) !== bytes - FRAME_HEAD_BYTES) return undefined;
    try {
      return this.method(body.subarray(FRAME_HEAD_BYTES));
    } catch {
      return undefined;
    }
  }

  private answer(frame: Uint8Array | undefined, trailers: OutgoingHttpHeaders): void {
    const { stream } = this;
    if (stream.destroyed || stream.closed) return;
    // Connect names the encoding that it would use, although no answer is large enough to get it.
    const headers = ACCEPTS_GZIP.test(String(this.headers["grpc-accept-encoding"])) ? GZIP_HEADERS : PLAIN_HEADERS;
    stream.respond(headers, { waitForTrailers: true });
    stream.on("wantTrailers", () => stream.sendTrailers(trailers)).end(frame);
  }
}

function trailersOf(error: ConnectError): OutgoingHttpHeaders {
  const trailers: OutgoingHttpHeaders = {};
  setTrailerStatus(new Headers(), error).forEach((value, name) => {
    trailers[name] = value;
  });
  return trailers;
}

function ignore(): void {
  // A stream that fails also closes.
}
