import { connect, isIP, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import { type Address, formatAddress } from "../../core/address.js";
import { LogError, type LogErrorFacts, type LogErrorKind } from "../../log/log-error.js";
import { bearerToken, noteSignIn } from "../bearer-token.js";
import { type KafkaTls, type Sasl, tlsOptions, wireMechanism } from "../credentials.js";
import { quoteKafka } from "../error-codes.js";
import { tlsFailure } from "../tls-failure.js";
import { apiVersions } from "./calls.js";
import { type ApiVersions, type Call, RawConnection } from "./internals.js";
import { oauthBearer } from "./oauth-bearer.js";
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
/** The part of a sign-in's life in which new calls start. The rest lets them reach Kafka before it ends. */
const USABLE_SESSION_SHARE = 0.7;
/** Keeps kafkajs from signing in again, which it does before every request once under 10 s are left. */
const NEVER_SIGN_IN_AGAIN_MS = -(2 ** 52);
/** A broker that asks for a longer wait is asked again after this one. */
const MAX_THROTTLE_MS = 300_000;
const ignore = (): void => undefined;
const silent = { namespace: () => silent, debug: ignore, info: ignore, warn: ignore, error: ignore };

/**
 * One kafkajs connection, used until its first fault and then thrown away. That alone avoids its
 * half-read responses that outlive a reconnect, and its timeouts that leave the socket open.
 * It signs in once, and is replaced before Kafka would want it to sign in again.
 */
export class Connection {
  private readonly raw: RawConnection;
  private readonly ready: Promise<ApiVersions>;
  private readonly waiting = new Set<(error: ConnectionError) => void>();
  private socket: Socket | undefined;
  private isKafka = false;
  /** Whether it has signed in, or had a call beyond the handshake answered. */
  private answered = false;
  private fault: ConnectionError | undefined;
  private awaitsToken = false;
  private token: string | undefined;
  private renewAtMs = Infinity;
  /** Kafka takes a connection's requests one by one, so it owes no answer before the last one, and its throttle, are over. */
  private freeAtMs = -Infinity;

  constructor(
    private readonly address: Address,
    private readonly settings: ConnectionSettings,
    private readonly throttled: (apiName: string, waitMs: number) => void,
  ) {
    const { sasl } = settings;
    const raw = new RawConnection({
      ...address,
      clientId: settings.clientId,
      logger: silent,
      // kafkajs writes into this object, so each connection gets its own.
      sasl: sasl && {
        ...sasl,
        mechanism: wireMechanism(sasl),
        authenticationProvider:
          wireMechanism(sasl) === "oauthbearer" ? oauthBearer(() => this.token ?? "", sasl.extensions) : undefined,
      },
      reauthenticationThreshold: NEVER_SIGN_IN_AGAIN_MS,
      connectionTimeout: settings.requestTimeoutMs,
      requestTimeout: settings.requestTimeoutMs,
      // Its own check polls every 100 ms on every connection.
      enforceRequestTimeout: false,
      socketFactory: ({ onConnect }: { onConnect: () => void }) => this.openSocket(onConnect),
    });
    // The channel waits out throttles, so kafkajs never has a request queued. It would still arm a timer that
    // fires at once and arms itself again, for ever.
    raw.requestQueue.maybeThrottle = ignore;
    raw.requestQueue.scheduleCheckPendingRequests = ignore;
    this.raw = raw;
    this.ready = this.handshake();
    this.ready.catch(ignore);
  }

  /** Whether a new call may start on it. */
  get isUsable(): boolean {
    return this.fault === undefined && performance.now() < this.renewAtMs;
  }

  get isIdle(): boolean {
    return this.waiting.size === 0;
  }

  /** Resolves to undefined when the broker has none of the call's versions. */
  send<T>(call: Call<T>, timeoutMs: number): Promise<T | undefined> {
    return new Promise((resolve, reject) => {
      if (this.fault !== undefined) return reject(this.fault);
      let sent = false;
      const expire = (): void => {
        const leftMs = this.freeAtMs + timeoutMs - performance.now();
        const why = `no answer in ${Math.round(timeoutMs / 100) / 10} s`;
        if (leftMs > 0) timer = setTimeout(expire, leftMs);
        else if (this.awaitsToken)
          this.breakWith(
            new ConnectionError(
              `${this.settings.sasl?.tokenUrl ? "kafka.sasl.tokenUrl" : "AWS's search for credentials"} gave ${why}`,
            ),
          );
        else this.fail(why);
      };
      let timer = setTimeout(expire, timeoutMs);
      const abort = (error: ConnectionError): void => {
        clearTimeout(timer);
        reject(sent ? new ConnectionError(error.message, error.kind, { inDoubt: true }) : error);
      };
      this.waiting.add(abort);
      const exchange = async (): Promise<T | undefined> => {
        const range = (await this.ready)[call.apiKey];
        const version = Math.min(call.maxVersion, range?.maxVersion ?? -1);
        if (version < Math.max(call.minVersion, range?.minVersion ?? 0)) return undefined;
        sent = true;
        const answer = await this.roundTrip(call, version);
        this.noteAnswer(call, answer);
        return answer;
      };
      exchange().then(
        (answer) => {
          clearTimeout(timer);
          this.waiting.delete(abort);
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
    const { address } = this;
    const { tls } = this.settings;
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
    let isSecure = false;
    socket.on("secureConnect", () => {
      isSecure = true;
    });
    socket.on("end", () => this.fail(`it closed the connection${this.likelyCauseOfClose(isSecure)}`));
    this.socket = socket;
    return socket;
  }

  private likelyCauseOfClose(isSecure: boolean): string {
    const { tls, sasl } = this.settings;
    if (tls && !isSecure) return " during the TLS handshake, as a port without TLS does";
    if (this.answered || (tls && sasl)) return "";
    return `, as it does when ${tls ? "kafka.sasl or a client certificate" : "kafka.tls or kafka.sasl"} is missing`;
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
    const { sasl } = this.settings;
    if (sasl !== undefined && wireMechanism(sasl) === "oauthbearer") {
      this.awaitsToken = true;
      this.token = await bearerToken(sasl);
      this.awaitsToken = false;
      if (this.fault !== undefined) throw this.fault;
    }
    await this.raw.connect();
    const answer = await this.roundTrip(apiVersions(undefined), 0);
    this.isKafka = true;
    const versions = Object.fromEntries(answer.apiVersions.map((api) => [api.apiKey, api]));
    this.raw.setVersions(versions);
    this.raw.setSupportAuthenticationProtocol(true);
    const signInAtMs = performance.now();
    await this.raw.authenticate();
    if (sasl !== undefined) noteSignIn(sasl, true);
    this.answered = sasl !== undefined;
    this.renewAtMs = signInAtMs + (this.raw.sessionLifetime.toNumber() || Infinity) * USABLE_SESSION_SHARE;
    return versions;
  }

  private roundTrip<T>({ apiKey, apiName, encode, decode }: Call<T>, apiVersion: number): Promise<T> {
    return this.raw.send({
      request: { apiKey, apiName, apiVersion, encode: async () => encode(apiVersion) },
      response: { decode: async (payload) => decode(payload, apiVersion), parse: async (data: T) => data },
      logResponseError: false,
    });
  }

  private noteAnswer({ apiName }: Call<unknown>, answer: unknown): void {
    const { clientSideThrottleTime = 0 } = answer as { clientSideThrottleTime?: number };
    const waitMs = Math.min(MAX_THROTTLE_MS, Math.max(0, clientSideThrottleTime));
    this.answered = true;
    this.freeAtMs = performance.now() + waitMs;
    if (waitMs > 0) this.throttled(apiName, waitMs);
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
    const tlsCause = typeof code === "string" ? tlsFailure(code) : undefined;
    if (error instanceof LogError) this.breakWith(new ConnectionError(message, error.kind));
    else if (sasl !== undefined && (name.includes("SASL") || type?.includes("SASL"))) {
      const secrets = [sasl.password, this.token].filter((secret): secret is string => Boolean(secret));
      const why = quoteKafka(secrets.reduce((text, secret) => text.replaceAll(secret, "…"), message));
      if (this.fault === undefined) noteSignIn(sasl, false);
      this.breakWith(new ConnectionError(`${where} refused the credentials in kafka.sasl: ${why}`, "denied"));
    } else if (tlsCause !== undefined) {
      this.breakWith(new ConnectionError(`TLS with ${where} failed, as ${tlsCause}: check kafka.tls`, "denied"));
    } else this.fail(typeof code === "string" ? code : message);
  }

  private fail(why: string): void {
    this.breakWith(new ConnectionError(`Kafka at ${formatAddress(this.address)} is unreachable: ${why}`));
  }

  private breakWith(fault: ConnectionError): void {
    if (this.fault !== undefined) return;
    this.fault = fault;
    this.raw.requestQueue.destroy();
    // The error makes kafkajs clear its connect timer and reject what it has in flight.
    this.socket?.destroy(this.fault);
    for (const abort of this.waiting) abort(this.fault);
    this.waiting.clear();
  }
}

/** No answer came. It is `inDoubt` if the request had been sent. */
export class ConnectionError extends LogError {
  constructor(message: string, kind: LogErrorKind = "unreachable", facts?: LogErrorFacts) {
    super(kind, message, facts);
  }
}
