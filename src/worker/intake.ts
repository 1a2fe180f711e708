import { setTimeout as sleep } from "node:timers/promises";
import { create } from "@bufbuild/protobuf";
import { durationFromMs } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError } from "@connectrpc/connect";
import { createAsyncIterable } from "@connectrpc/connect/protocol";
import { DispatchService, PullRequestSchema } from "../../gen/sublet/v1/dispatch_pb.js";
import { connectDirect, type DirectConnection } from "../wire/connection.js";
import { encodeFrame } from "../wire/frames.js";
import { type RawResponse, readResponse } from "../wire/raw-lease.js";
import type { Settings } from "./options.js";
import { isPermanent, retryDelayMs } from "./retry.js";

export interface IntakeListener {
  /** The leases that a new stream must count. */
  heldLeaseIds(): string[];
  connected(canStream: boolean): void;
  received(response: RawResponse): void;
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
  private readonly preferred: DirectConnection;
  private readonly fallback: DirectConnection | undefined;
  private running: AbortController | undefined;

  constructor(
    private readonly settings: Settings,
    private readonly listener: IntakeListener,
  ) {
    this.preferred = connectDirect(settings);
    this.fallback = settings.httpVersion === undefined ? connectDirect({ ...settings, httpVersion: "1.1" }) : undefined;
    this.connection = this.preferred;
  }

  open(): void {
    if (this.running !== undefined) return;
    this.running = new AbortController();
    void this.run(this.running.signal);
  }

  close(): void {
    this.running?.abort();
    this.running = undefined;
    this.isConnected = false;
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
      if (isPermanent(error) && !wasAnswered) {
        this.listener.failed(error);
        return;
      }
      failures = wasAnswered && performance.now() - startedAtMs > STEADY_MS ? 1 : failures + 1;
      const retryInMs = retryDelayMs(failures);
      this.listener.disconnected(error, retryInMs);
      await sleep(retryInMs, undefined, { signal: closed }).catch(() => undefined);
    }
  }

  private async pull(
    connection: DirectConnection,
    closed: AbortSignal,
  ): Promise<{ error: ConnectError; wasAnswered: boolean }> {
    const { queue, workerId, maxMessages, maxBytes = 0, leaseMs, silenceMs, httpVersion } = this.settings;
    const abort = new AbortController();
    const cancel = (): void => abort.abort();
    closed.addEventListener("abort", cancel);
    let silent = false;
    const watchdog = setTimeout(() => {
      silent = true;
      cancel();
      connection.close();
    }, silenceMs);
    const request = create(PullRequestSchema, {
      queue,
      workerId,
      maxMessages,
      acceptRuns: true,
      maxBytes: BigInt(maxBytes),
      leaseDuration: leaseMs === undefined ? undefined : durationFromMs(leaseMs),
      heldLeaseIds: this.listener.heldLeaseIds(),
    });
    const frames = createAsyncIterable([encodeFrame(PullRequestSchema, request)]);
    let wasAnswered = false;
    let error = new ConnectError("the server ended the stream", Code.Unavailable);
    try {
      await connection.call(DispatchService.method.pull, frames, abort.signal, (message) => {
        const response = readResponse(message);
        watchdog.refresh();
        if (!wasAnswered && !closed.aborted) {
          wasAnswered = true;
          this.connection = connection;
          this.isConnected = true;
          this.listener.connected(connection === this.preferred && httpVersion !== "1.1");
        }
        this.listener.received(response);
      });
    } catch (thrown) {
      error = silent
        ? new ConnectError(`the server said nothing for ${silenceMs} ms`, Code.Unavailable)
        : ConnectError.from(thrown);
    }
    cancel();
    clearTimeout(watchdog);
    closed.removeEventListener("abort", cancel);
    return { error, wasAnswered };
  }
}
