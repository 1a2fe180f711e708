import type { Address } from "../../core/address.js";
import { Channel } from "../../kafka/channel.js";
import { KafkaError } from "../../kafka/error-codes.js";
import type { ConnectionSettings } from "../../kafka/kafkajs/connection.js";
import type { Call } from "../../kafka/kafkajs/internals.js";
import { asLogError, LogError } from "../../log/log-error.js";

const ignore = (): void => undefined;

/**
 * A signed-in line to one broker, whose failures are values. After a call that got no answer it sends no other, so a
 * broker that falls silent costs one timeout, not one for each question.
 */
export class Line {
  private readonly channel: Channel;
  private fault: LogError | undefined;

  constructor(
    readonly address: Address,
    settings: ConnectionSettings,
    private readonly giveUpAtMs: number,
  ) {
    this.channel = new Channel(address, settings, { throttled: ignore, closed: ignore });
  }

  /** Why it has stopped asking, if it has. */
  get breakdown(): LogError | undefined {
    return this.fault;
  }

  ask<T>(call: Call<T>): Promise<T | LogError> {
    return this.use((channel) => channel.send(call, undefined, this.giveUpAtMs));
  }

  async use<T>(step: (channel: Channel) => Promise<T>): Promise<T | LogError> {
    const leftMs = this.giveUpAtMs - performance.now();
    if (leftMs <= 0) this.giveUp();
    if (this.fault !== undefined) return this.fault;
    const timer = setTimeout(() => this.giveUp(), leftMs);
    try {
      return await step(this.channel);
    } catch (thrown) {
      const error = asLogError(thrown);
      if (error.kind === "unreachable" && !(error instanceof KafkaError)) this.fault ??= error;
      return this.fault ?? error;
    } finally {
      clearTimeout(timer);
    }
  }

  close(): void {
    this.channel.close();
  }

  private giveUp(): void {
    this.fault ??= new LogError("unreachable", "the time for all checks ran out");
    this.close();
  }
}

/** Runs `step` on `size` items at a time, one lot after another. */
export async function inLots<T>(
  items: readonly T[],
  size: number,
  step: (lot: T[]) => Promise<unknown>,
): Promise<void> {
  for (let at = 0; at < items.length; at += size) await step(items.slice(at, at + size));
}
