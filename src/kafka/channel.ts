import { type Address, formatAddress } from "../core/address.js";
import { LogError } from "../log/log-error.js";
import { describeQuota, type Quota } from "../log/throttles.js";
import { Connection, ConnectionError, type ConnectionSettings } from "./kafkajs/connection.js";
import type { Call } from "./kafkajs/internals.js";

export interface ChannelListener {
  throttled(quota: Quota, waitMs: number): void;
  closed(): void;
}

interface Queued {
  readonly giveUpAtMs: number;
  start(): void;
  reject(error: LogError): void;
}

/** For this long after a throttle, calls go one at a time, so that those that give up are known not to have been sent. */
const CAUTION_MS = 5000;
/** Enough to keep a broker busy. What has been sent cannot be taken back if a quota turns out to bind. */
const MAX_BYTES_IN_FLIGHT = 1024 * 1024;

/**
 * A line to one broker that connects again when it is next used. Kafka answers a connection's
 * requests in order, so calls that must not wait for each other take different channels.
 *
 * When a quota makes Kafka ask for a wait, calls queue here, and their timeouts have not yet begun.
 */
export class Channel {
  private connection: Connection | undefined;
  /** Connections whose sign-in is about to end, each kept for the answers that it still owes. */
  private readonly retired = new Set<Connection>();
  private queue: Queued[] = [];
  private inFlight = 0;
  private bytesInFlight = 0;
  private quota: Quota = "request";
  private throttledUntilMs = -Infinity;
  private timer: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(
    readonly address: Address,
    private readonly settings: ConnectionSettings,
    private readonly listener: ChannelListener,
  ) {}

  /** A call that a quota still holds back at `giveUpAtMs` fails. */
  async send<T>(call: Call<T>, timeoutMs?: number, giveUpAtMs?: number): Promise<T> {
    const answer = await this.sendIfSupported(call, timeoutMs, giveUpAtMs);
    if (answer !== undefined) return answer;
    const { apiName, minVersion, maxVersion } = call;
    throw new LogError(
      "refused",
      `Kafka at ${formatAddress(this.address)} has no version of ${apiName} that Sublet can use (v${minVersion} to v${maxVersion})`,
    );
  }

  sendIfSupported<T>(
    call: Call<T>,
    timeoutMs = this.settings.requestTimeoutMs,
    giveUpAtMs = Infinity,
  ): Promise<T | undefined> {
    return new Promise((resolve, reject) => {
      const { bytes = 0 } = call;
      const start = (): void => {
        const lateMs = Math.max(giveUpAtMs - performance.now(), timeoutMs * 1.1);
        const late = lateMs === Infinity ? undefined : setTimeout(() => reject(this.tooLate(true)), lateMs);
        this.inFlight++;
        this.bytesInFlight += bytes;
        void this.connect()
          .send(call, timeoutMs)
          .then(resolve, (error: LogError) => {
            reject(error);
            // Each would otherwise wait out a timeout of its own.
            for (const queued of this.queue.splice(0)) queued.reject(new ConnectionError(error.message, error.kind));
          })
          .then(() => {
            clearTimeout(late);
            this.inFlight--;
            this.bytesInFlight -= bytes;
            this.advance();
          });
      };
      if (this.closed) return reject(this.closedError());
      this.queue.push({ giveUpAtMs, start, reject });
      this.advance();
    });
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.timer);
    for (const { reject } of this.queue.splice(0)) reject(this.closedError());
    for (const connection of [this.connection, ...this.retired]) connection?.close();
    this.listener.closed();
  }

  private connect(): Connection {
    if (this.connection?.isUsable) return this.connection;
    if (this.connection !== undefined) this.retired.add(this.connection);
    this.connection = new Connection(this.address, this.settings, (apiName, waitMs) => {
      this.quota = apiName === "Produce" ? "produce" : apiName === "Fetch" ? "fetch" : "request";
      this.throttledUntilMs = Math.max(this.throttledUntilMs, performance.now() + waitMs);
      this.listener.throttled(this.quota, waitMs);
    });
    return this.connection;
  }

  private advance(): void {
    for (const connection of this.retired) if (connection.isIdle && this.retired.delete(connection)) connection.close();
    clearTimeout(this.timer);
    const nowMs = performance.now();
    const freeAtMs = (): number => this.throttledUntilMs + (this.inFlight > 0 ? CAUTION_MS : 0);
    while (this.queue.length > 0 && nowMs >= freeAtMs() && this.bytesInFlight < MAX_BYTES_IN_FLIGHT)
      this.queue.shift()?.start();
    if (this.queue.length === 0) return;
    for (const { giveUpAtMs, reject } of this.queue) if (giveUpAtMs <= nowMs) reject(this.tooLate(false));
    this.queue = this.queue.filter(({ giveUpAtMs }) => giveUpAtMs > nowMs);
    const wakeAtMs = nowMs < freeAtMs() ? freeAtMs() : Infinity;
    const nextMs = this.queue.reduce((soonest, { giveUpAtMs }) => Math.min(soonest, giveUpAtMs), wakeAtMs);
    if (nextMs < Infinity) this.timer = setTimeout(() => this.advance(), Math.ceil(nextMs - nowMs));
  }

  private tooLate(inDoubt: boolean): LogError {
    const throttled = performance.now() < this.throttledUntilMs + CAUTION_MS;
    const why = throttled ? describeQuota(this.quota) : `Kafka at ${formatAddress(this.address)}`;
    return new LogError("unreachable", `${why} has held the request back for too long`, { inDoubt });
  }

  private closedError(): LogError {
    return new ConnectionError(`the connection to Kafka at ${formatAddress(this.address)} was closed`);
  }
}
