import { type Address, formatAddress } from "../core/address.js";
import { LogError } from "../queue/log.js";
import { Connection, ConnectionError, type ConnectionSettings } from "./kafkajs/connection.js";
import type { Call } from "./kafkajs/internals.js";

/**
 * A line to one broker that connects again when it is next used. Kafka answers a connection's
 * requests in order, so calls that must not wait for each other take different channels.
 */
export class Channel {
  private connection: Connection | undefined;
  private closed = false;

  constructor(
    readonly address: Address,
    private readonly settings: ConnectionSettings,
    private readonly onClose: () => void,
  ) {}

  async send<T>(call: Call<T>, timeoutMs = this.settings.requestTimeoutMs): Promise<T> {
    const answer = await this.sendIfSupported(call, timeoutMs);
    if (answer !== undefined) return answer;
    const { apiName, apiVersion } = call.request;
    throw new LogError(
      "refused",
      `Kafka at ${formatAddress(this.address)} lacks ${apiName} v${apiVersion}: Sublet needs Kafka 2.8 or later`,
    );
  }

  async sendIfSupported<T>(call: Call<T>, timeoutMs = this.settings.requestTimeoutMs): Promise<T | undefined> {
    if (this.closed) throw new ConnectionError(`the connection to Kafka at ${formatAddress(this.address)} was closed`);
    if (this.connection === undefined || this.connection.isBroken)
      this.connection = new Connection(this.address, this.settings);
    return this.connection.send(call, timeoutMs);
  }

  close(): void {
    this.closed = true;
    this.connection?.close();
    this.onClose();
  }
}
