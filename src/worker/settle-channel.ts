import { PassThrough } from "node:stream";
import { fromBinary } from "@bufbuild/protobuf";
import { Code, ConnectError } from "@connectrpc/connect";
import {
  DispatchService,
  type LeaseFailure,
  type SettleRequest,
  SettleRequestSchema,
  SettleResponseSchema,
} from "../../gen/sublet/v1/dispatch_pb.js";
import type { DirectConnection } from "../wire/connection.js";
import { encodeFrame } from "../wire/frames.js";
import { Silence } from "../wire/silence.js";

export type Settlement = Exclude<SettleRequest["settlement"], { case: undefined }>;

/** Over the longest that the server takes: a move of the partition, then a commit. */
const ANSWER_MS = 20_000;
/** A stream that owes an answer and is silent is asked for a sign of life, and then given up. */
const PROBE_AFTER_MS = 500;
const SILENCE_MS = 2500;
/** From one try at a stream to the next: if it never answered, and if it did. */
const UNARY_SPELL_MS = 60_000;
const MIN_STREAM_GAP_MS = 1000;

interface Waiter {
  readonly sentAtMs: number;
  resolve(failures: LeaseFailure[]): void;
  reject(error: ConnectError): void;
}

/** One Settle stream and the requests that are out on it. */
class SettleStream {
  /** A proxy that holds back two-way streams never answers, so nothing is trusted to a stream before its first answer. */
  proven = false;
  ended = false;
  private readonly requests = new PassThrough();
  private readonly waiters = new Map<bigint, Waiter>();
  private readonly abort = new AbortController();
  private readonly silence = new Silence(() => this.checkPatience());
  private isProbing = false;
  private nextId = 0n;

  constructor(connection: DirectConnection) {
    const read = async (): Promise<never> => {
      await connection.call(DispatchService.method.settle, this.requests, this.abort.signal, (message) => {
        const { requestId, failures } = fromBinary(SettleResponseSchema, message);
        this.proven = true;
        this.silence.break();
        this.waiters.get(requestId)?.resolve(failures);
        this.waiters.delete(requestId);
      });
      throw new ConnectError("the Settle stream ended", Code.Unavailable);
    };
    read().catch((error: unknown) => this.end(ConnectError.from(error)));
    this.probe();
  }

  send(settlement: Settlement): Promise<LeaseFailure[]> {
    return new Promise((resolve, reject) => {
      const requestId = this.nextId++;
      if (this.waiters.size === 0) this.silence.break();
      this.waiters.set(requestId, { sentAtMs: performance.now(), resolve, reject });
      const request: SettleRequest = { $typeName: "sublet.v1.SettleRequest", requestId, settlement };
      this.requests.write(encodeFrame(SettleRequestSchema, request));
    });
  }

  end(error: ConnectError): void {
    this.ended = true;
    for (const waiter of this.waiters.values()) waiter.reject(error);
    this.waiters.clear();
    this.requests.end();
    this.silence.stop();
    this.abort.abort();
  }

  private checkPatience(): void {
    const [oldest] = this.waiters.values();
    if (oldest === undefined) return;
    const { lastedMs } = this.silence;
    if (lastedMs >= SILENCE_MS || performance.now() - oldest.sentAtMs > ANSWER_MS)
      this.end(new ConnectError("the Settle stream gave no answer", Code.DeadlineExceeded));
    else if (lastedMs >= PROBE_AFTER_MS && !this.isProbing) this.probe();
  }

  /** An empty request would be refused, so the stream is tried with an id that fails alone and at once. */
  private probe(): void {
    const over = (): void => {
      this.isProbing = false;
    };
    this.isProbing = true;
    this.send({ case: "extend", value: { $typeName: "sublet.v1.ExtendRequest", leaseIds: [""] } }).then(over, over);
  }
}

/** Sends settlements on a Settle stream once one has been seen to work, and as unary calls otherwise. */
export class SettleChannel {
  private stream: SettleStream | undefined;
  private triedAtMs = -Infinity;
  private serial = 0;
  private canStream = false;
  private isClosed = false;

  constructor(private readonly connection: () => DirectConnection) {}

  get mode(): "stream" | "unary" {
    return this.stream?.proven && !this.stream.ended ? "stream" : "unary";
  }

  /**
   * The worker has just connected, perhaps to another server, so a stream is worth another try. One that works is kept,
   * or its requests would be sent twice, and a nack that had counted would be reported as refused.
   */
  reconnected(canStream: boolean): void {
    if (!canStream || this.mode === "unary")
      this.stream?.end(new ConnectError("the worker has connected again", Code.Canceled));
    this.canStream = canStream;
    this.triedAtMs = -Infinity;
    this.tick(performance.now());
  }

  /** Opens a stream, if it is time to try one. */
  tick(nowMs: number): void {
    if (!this.canStream || this.isClosed) return;
    // A connection that takes no more calls is waiting to be closed, and cannot be hurried.
    if (this.stream?.ended === false && this.serial !== this.connection().serial()) {
      this.stream.end(new ConnectError("its connection is being closed", Code.Canceled));
      this.triedAtMs = -Infinity;
    }
    if (this.stream?.ended === false) return;
    if (nowMs - this.triedAtMs < (this.stream?.proven ? MIN_STREAM_GAP_MS : UNARY_SPELL_MS)) return;
    this.serial = this.connection().serial();
    this.stream = new SettleStream(this.connection());
    this.triedAtMs = nowMs;
  }

  /** `patienceMs` is for a unary call, which nothing else watches on its way through a proxy. */
  async send(settlement: Settlement, patienceMs = ANSWER_MS): Promise<LeaseFailure[]> {
    if (this.stream !== undefined && this.mode === "stream") {
      // A stream fails as a whole, so only a call of its own shows whether this request is at fault.
      const failures = await this.stream.send(settlement).catch(() => undefined);
      if (failures !== undefined) return failures;
    }
    if (this.isClosed) throw stopped();
    const { dispatch } = this.connection();
    const options = { timeoutMs: Math.min(patienceMs, ANSWER_MS) };
    if (settlement.case === "ack") return (await dispatch.ack(settlement.value, options)).failures;
    if (settlement.case === "nack") return (await dispatch.nack(settlement.value, options)).failures;
    return (await dispatch.extend(settlement.value, options)).failures;
  }

  close(): void {
    this.isClosed = true;
    this.stream?.end(stopped());
  }
}

function stopped(): ConnectError {
  return new ConnectError("the worker has stopped", Code.Canceled);
}
