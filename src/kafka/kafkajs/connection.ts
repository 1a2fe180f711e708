import { connect, isIP, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import { type Address, formatAddress } from "../../core/address.js";
import { LogError } from "../../queue/log.js";
import { type KafkaTls, type Sasl, saslOptions, tlsOptions } from "../credentials.js";
import { apiVersions } from "./calls.js";
import { type ApiVersions, type Call, RawConnection } from "./internals.js";
import { ResponseReader } from "./response-reader.js";

export interface ConnectionSettings {
  readonly clientId: string;
  readonly requestTimeoutMs: number;
  readonly tls?: KafkaTls | undefined;
  readonly sasl?: Sasl | undefined;
}

const KEEP_ALIVE_MS = 30_000;
const CORRELATION_BYTES = 4;
/** The first bytes of another protocol, read as a length, are far above this. */
const MAX_FIRST_RESPONSE_BYTES = 1024 * 1024;
const ignore = (): void => undefined;
const silent = { namespace: () => silent, debug: ignore, info: ignore, warn: ignore, error: ignore };

/**
 * One kafkajs connection, used until its first fault and then thrown away. That alone avoids its
 * half-read responses that outlive a reconnect, and its timeouts that leave the socket open.
 */
export class Connection {
  private readonly raw: RawConnection;
  private readonly ready: Promise<ApiVersions>;
  private readonly waiting = new Set<(error: LogError) => void>();
  private socket: Socket | undefined;
  private isKafka = false;
  /** Whether a call beyond the handshake has been answered. */
  private answered = false;
  private fault: LogError | undefined;

  constructor(
    private readonly address: Address,
    private readonly settings: ConnectionSettings,
  ) {
    const raw = new RawConnection({
      ...address,
      clientId: settings.clientId,
      logger: silent,
      sasl: settings.sasl && saslOptions(settings.sasl),
      connectionTimeout: settings.requestTimeoutMs,
      requestTimeout: settings.requestTimeoutMs,
      // Its own check polls every 100 ms on every connection.
      enforceRequestTimeout: false,
      socketFactory: ({ onConnect }: { onConnect: () => void }) => this.openSocket(onConnect),
    });
    // With nothing queued, kafkajs would arm a timer that fires at once and arms itself again, for ever.
    const { requestQueue } = raw;
    const schedule = requestQueue.scheduleCheckPendingRequests.bind(requestQueue);
    requestQueue.scheduleCheckPendingRequests = () => {
      if (requestQueue.pending.length > 0) schedule();
    };
    this.raw = raw;
    this.ready = this.handshake();
    this.ready.catch(ignore);
  }

  get isBroken(): boolean {
    return this.fault !== undefined;
  }

  /** Resolves to undefined when the broker does not have this version of the call. */
  send<T>(call: Call<T>, timeoutMs: number): Promise<T | undefined> {
    return new Promise((resolve, reject) => {
      if (this.fault !== undefined) return reject(this.fault);
      const timer = setTimeout(() => this.fail(`no answer in ${Math.round(timeoutMs / 100) / 10} s`), timeoutMs);
      const abort = (error: LogError): void => {
        clearTimeout(timer);
        reject(error);
      };
      this.waiting.add(abort);
      this.exchange(call).then(
        (answer) => {
          clearTimeout(timer);
          this.waiting.delete(abort);
          this.answered = true;
          resolve(answer);
        },
        (error: unknown) => this.failWith(error),
      );
    });
  }

  close(): void {
    this.fail("the connection was closed");
  }

  private openSocket(onConnect: () => void): Socket {
    const {
      address,
      settings: { tls, sasl },
    } = this;
    const servername = isIP(address.host) ? undefined : address.host;
    const { onread } = new ResponseReader(
      (bytes) => this.accepts(bytes),
      (response) =>
        this.raw.requestQueue.fulfillRequest({
          size: response.length,
          correlationId: response.readInt32BE(),
          payload: response.subarray(CORRELATION_BYTES),
        }),
    );
    const options = { ...address, onread };
    const socket = tls
      ? connectTls({ ...options, ...tlsOptions(tls), servername }, onConnect)
      : connect(options, onConnect);
    socket.setNoDelay().setKeepAlive(true, KEEP_ALIVE_MS);
    socket.on("error", (error: NodeJS.ErrnoException) => this.failWith(error));
    socket.on("end", () =>
      this.fail(
        `it closed the connection${this.answered || (tls && sasl) ? "" : ", as it does when kafka.tls or kafka.sasl is missing"}`,
      ),
    );
    this.socket = socket;
    return socket;
  }

  private accepts(bytes: number): boolean {
    const accepted = bytes >= CORRELATION_BYTES && (this.isKafka || bytes <= MAX_FIRST_RESPONSE_BYTES);
    if (!accepted)
      this.fail(
        `its answer is not Kafka's protocol${this.isKafka || this.settings.tls ? "" : ", as when kafka.tls is missing"}`,
      );
    return accepted;
  }

  private async handshake(): Promise<ApiVersions> {
    await this.raw.connect();
    const answer = await this.roundTrip(apiVersions(undefined));
    this.isKafka = true;
    const versions = Object.fromEntries(answer.apiVersions.map((api) => [api.apiKey, api]));
    this.raw.setVersions(versions);
    this.raw.setSupportAuthenticationProtocol(true);
    await this.raw.authenticate();
    return versions;
  }

  private async exchange<T>(call: Call<T>): Promise<T | undefined> {
    const { apiKey, apiVersion } = call.request;
    const range = (await this.ready)[apiKey];
    return range !== undefined && range.minVersion <= apiVersion && apiVersion <= range.maxVersion
      ? this.roundTrip(call)
      : undefined;
  }

  private roundTrip<T>({ request, decode }: Call<T>): Promise<T> {
    const response = { decode: async (payload: Buffer) => decode(payload), parse: async (data: T) => data };
    return this.raw.send({ request, response, logResponseError: false });
  }

  /** The one place where kafkajs's and Node's errors are put into our words. */
  private failWith(error: unknown): void {
    const {
      name = "",
      code,
      type,
      message = String(error),
    } = error as { name?: string; code?: unknown; type?: string; message?: string };
    const where = `Kafka at ${formatAddress(this.address)}`;
    const { sasl } = this.settings;
    if (sasl !== undefined && (name.includes("SASL") || type?.includes("SASL") || message.includes("kafka.sasl"))) {
      const secrets = [sasl.password, sasl.token].filter((secret) => secret !== undefined);
      const why = secrets.reduce((text, secret) => text.replaceAll(secret, "…"), message);
      this.breakWith(new ConnectionError(`${where} refused the credentials in kafka.sasl: ${why}`, "denied"));
    } else if (typeof code === "string" && /CERT|ERR_SSL|ERR_TLS|_VERIFY_/.test(code)) {
      this.breakWith(new ConnectionError(`TLS with ${where} failed (${code}): check kafka.tls`, "denied"));
    } else this.fail(typeof code === "string" ? code : message);
  }

  private fail(why: string): void {
    this.breakWith(new ConnectionError(`Kafka at ${formatAddress(this.address)} is unreachable: ${why}`));
  }

  private breakWith(fault: LogError): void {
    if (this.fault !== undefined) return;
    this.fault = fault;
    this.raw.requestQueue.destroy();
    // The error makes kafkajs clear its connect timer and reject what it has in flight.
    this.socket?.destroy(this.fault);
    for (const abort of this.waiting) abort(this.fault);
    this.waiting.clear();
  }
}

/** No answer came, so the broker may or may not have carried the request out. */
export class ConnectionError extends LogError {
  constructor(message: string, kind: "unreachable" | "denied" = "unreachable") {
    super(kind, message);
  }
}
