import { setTimeout as sleep } from "node:timers/promises";
import { markAsUntransferable } from "node:worker_threads";
import { create } from "@bufbuild/protobuf";
import { durationFromMs } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError } from "@connectrpc/connect";
import { createAsyncIterable } from "@connectrpc/connect/protocol";
import { DispatchService, PullRequestSchema } from "../../gen/sublet/v1/dispatch_pb.js";
import { connectDirect, type DirectConnection, objectToToken } from "../wire/connection.js";
import { encodeFrame } from "../wire/frames.js";
import { type RawResponse, readResponse } from "../wire/raw-lease.js";
import { isRefusal, SERVER_HEADER } from "../wire/refusal.js";
import { Silence } from "../wire/silence.js";
import type { Settings } from "./options.js";
import { retryDelayMs } from "./retry.js";
import type { WindowSize } from "./window.js";

export interface IntakeListener {
  /** The leases that a new stream must count. */
  heldLeaseIds(): string[];
  /** Not for a stream that only has another size than the last. */
  connected(canStream: boolean): void;
  /** A stream that has been closed may still bring one. */
  received(response: RawResponse, isOpen: boolean): void;
  disconnected(error: ConnectError, retryInMs: number): void;
  /** Retrying cannot cure this. */
  failed(error: ConnectError): void;
}

/** A stream that lasts this long clears the count of failures. */
const STEADY_MS = 5000;

/** Keeps one Pull stream open, through any number of reconnections, until it is closed. */
export class Intake {
  connection: DirectConnection;
  isConnected = false;
  /** Whether a new stream waits for its first answer, which leases may follow at once. */
  isAsking = false;
  private readonly preferred: DirectConnection;
  private readonly fallback: DirectConnection | undefined;
  private running: AbortController | undefined;
  private hasBeenAnswered = false;
  private leaseMs: number | undefined;

  constructor(
    private readonly settings: Settings,
    public size: WindowSize,
    private readonly listener: IntakeListener,
  ) {
    this.preferred = connectDirect(settings);
    this.fallback = settings.httpVersion === undefined ? connectDirect({ ...settings, httpVersion: "1.1" }) : undefined;
    this.connection = this.preferred;
    this.leaseMs = settings.leaseMs;
  }

  open(): void {
    if (this.running !== undefined || this.size.maxMessages === 0) return;
    this.running = new AbortController();
    void this.run(this.running.signal);
  }

  /** With `isBrief`, another stream follows soon, and the worker counts as connected meanwhile. */
  close(isBrief = false): void {
    this.running?.abort();
    this.running = undefined;
    this.isAsking = false;
    this.isConnected &&= isBrief;
  }

  disconnect(): void {
    this.preferred.close();
  }

  private async run(closed: AbortSignal): Promise<void> {
    for (let failures = 0; !closed.aborted; ) {
      const startedAtMs = performance.now();
      let { error, wasAnswered } = await this.pull(this.preferred, closed);
      // Something is listening but does not speak HTTP/2, as with many proxies.
      if (!wasAnswered && !closed.aborted && this.fallback !== undefined && error.code === Code.Internal) {
        ({ error, wasAnswered } = await this.pull(this.fallback, closed));
      }
      if (closed.aborted) return;
      this.isConnected = false;
      if (!wasAnswered && this.isFinal(error)) {
        // The one limit that can change under a running worker is the queue's maxLease. The queue's own lease fits that.
        if (error.code !== Code.InvalidArgument || !this.hasBeenAnswered || this.leaseMs === undefined) {
          this.listener.failed(error);
          return;
        }
        this.leaseMs = undefined;
      }
      // Behind a balancer, one proxy may be in trouble and the others not.
      if (!wasAnswered && !error.metadata.has(SERVER_HEADER)) this.preferred.renew();
      failures = wasAnswered && performance.now() - startedAtMs > STEADY_MS ? 1 : failures + 1;
      const retryInMs = retryDelayMs(failures);
      this.listener.disconnected(error, retryInMs);
      await sleep(retryInMs, undefined, { signal: closed }).catch(() => undefined);
    }
  }

  /** A token's function may do better next time. */
  private isFinal(error: ConnectError): boolean {
    const { token = process.env.SUBLET_TOKEN } = this.settings;
    return isRefusal(error) || (typeof token === "string" && token !== "" && objectToToken(token) !== undefined);
  }

  private async pull(
    connection: DirectConnection,
    closed: AbortSignal,
  ): Promise<{ error: ConnectError; wasAnswered: boolean }> {
    const { queue, workerId, maxBytes = 0, silenceMs } = this.settings;
    const abort = new AbortController();
    const cancel = (): void => abort.abort();
    closed.addEventListener("abort", cancel);
    let silent = false;
    // Behind a proxy, a stream can die while its connection answers pings.
    const silence = new Silence(() => {
      if (silence.lastedMs < silenceMs) return;
      silent = true;
      cancel();
      connection.renew();
    });
    const request = create(PullRequestSchema, {
      queue,
      workerId,
      ...this.size,
      acceptRuns: true,
      maxBytes: BigInt(maxBytes),
      leaseDuration: this.leaseMs === undefined ? undefined : durationFromMs(this.leaseMs),
      heldLeaseIds: this.listener.heldLeaseIds(),
    });
    const frames = createAsyncIterable([encodeFrame(PullRequestSchema, request)]);
    let wasAnswered = false;
    this.isAsking = true;
    let error = new ConnectError("the server ended the stream", Code.Unavailable);
    try {
      await connection.call(DispatchService.method.pull, frames, abort.signal, (message) => {
        // All of a response's jobs lie in this memory. A handler that sent its value to a thread would take it from the others.
        markAsUntransferable(message.buffer);
        let response = readResponse(message);
        silence.break();
        if (!wasAnswered && !closed.aborted) {
          wasAnswered = true;
          response = { ...response, rateLimit: response.rateLimit ?? 0 };
          this.answered(connection);
        }
        this.listener.received(response, !closed.aborted);
      });
    } catch (thrown) {
      error = silent
        ? new ConnectError(`the server said nothing for ${silenceMs} ms`, Code.Unavailable)
        : ConnectError.from(thrown);
    }
    cancel();
    silence.stop();
    if (!closed.aborted) this.isAsking = false;
    closed.removeEventListener("abort", cancel);
    return { error, wasAnswered };
  }

  private answered(connection: DirectConnection): void {
    const isResized = this.isConnected && connection === this.connection;
    this.connection = connection;
    this.isConnected = true;
    this.isAsking = false;
    this.hasBeenAnswered = true;
    if (!isResized) this.listener.connected(connection === this.preferred && this.settings.httpVersion !== "1.1");
  }
}
