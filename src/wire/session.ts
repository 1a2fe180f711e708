import http2 from "node:http2";
import net from "node:net";
import tls from "node:tls";
import { CLOSED } from "./connection-failures.js";
import { Silence } from "./silence.js";

const MIB = 1024 * 1024;
/** Node's default windows of 64 KiB would have a stream wait for the network most of the time. */
const HTTP2_OPTIONS = { maxSessionMemory: 1024, settings: { initialWindowSize: 8 * MIB, maxFrameSize: MIB } };
const CONNECTION_WINDOW_BYTES = 32 * MIB;
/** After this long with no word, a connection must answer a ping before it gets another call. */
const TRUSTED_MS = 1000;
const PING_PATIENCE_MS = 1500;
const MAX_IDLE_MS = 15 * 60_000;
/** How long a socket may take to say goodbye. On a dead path it never would. */
const LINGER_MS = 1000;

function dial({ protocol, hostname, port }: URL, options: tls.ConnectionOptions): net.Socket {
  const host = hostname.replace(/^\[|\]$/g, "");
  if (protocol === "http:") return net.connect({ host, port: Number(port || 80) });
  const servername = net.isIP(host) === 0 ? host : undefined;
  return tls.connect({ servername, ...options, host, port: Number(port || 443), ALPNProtocols: ["h2"] });
}

/** Connect gives an error with this code as UNAVAILABLE. */
function unavailable(message: string): Error {
  return Object.assign(new Error(message), { code: "ETIMEDOUT" });
}

/**
 * A stream can close with no answer and no error: when the peer resets it with NO_ERROR, or resets the connection after
 * a GOAWAY. Connect would then wait for the call's deadline.
 */
function failingIfUnanswered(stream: http2.ClientHttp2Stream): http2.ClientHttp2Stream {
  const fail = (): void => {
    if (stream.rstCode === http2.constants.NGHTTP2_NO_ERROR && stream.listenerCount("error") > 0)
      stream.emit("error", unavailable("the call was closed with no answer"));
  };
  return stream.once("close", fail).once("response", () => stream.off("close", fail));
}

/**
 * One HTTP/2 connection, which ends itself when it is in use and hears nothing for `silenceMs`. That holds from
 * the first packet to the last, through the TLS handshake and after a GOAWAY.
 */
export class Session {
  private readonly socket: net.Socket;
  private readonly http2: http2.ClientHttp2Session;
  private state: "connecting" | "open" | "retired" | "ended" = "connecting";
  /** Calls that are open, or that wait for `check`. */
  private users = 0;
  /** Only while it has users. */
  private silence: Silence | undefined;
  private idleTimer: NodeJS.Timeout | undefined;
  private heardAtMs = 0;
  private bytesRead = 0;
  private isPinging = false;
  private checks: { resolve(): void; reject(error: Error): void; waitedMs: number }[] = [];

  constructor(
    url: URL,
    tlsOptions: tls.ConnectionOptions,
    private readonly silenceMs: number,
    private readonly ended: () => void,
  ) {
    this.socket = dial(url, tlsOptions);
    this.http2 = http2.connect(url, { ...HTTP2_OPTIONS, createConnection: () => this.socket });
    // TLS 1.3 refuses a client's certificate after the handshake. HTTP/2 would then wait for a close that never comes.
    this.socket.on("error", (error) => {
      if (this.state === "connecting") this.end(error, false);
    });
    this.http2
      .on("error", (error) => this.end(error, false))
      .on("close", () => this.end(unavailable(CLOSED), false))
      .on("goaway", () => this.retire())
      .once("remoteSettings", () => {
        if (this.state !== "connecting" || this.http2.destroyed) return;
        this.state = "open";
        this.http2.setLocalWindowSize(CONNECTION_WINDOW_BYTES);
        this.heard();
      });
  }

  get takesCalls(): boolean {
    return (this.state === "open" || this.state === "connecting") && !this.http2.closed && !this.http2.destroyed;
  }

  /** Gives undefined if the call has not been sent, and another connection should be tried. */
  async request(
    headers: http2.OutgoingHttpHeaders,
    options: http2.ClientSessionRequestOptions,
  ): Promise<http2.ClientHttp2Stream | undefined> {
    const quietMs = this.silence?.lastedMs ?? performance.now() - this.heardAtMs;
    this.addUser();
    try {
      // Behind those that wait already, so that calls keep their order.
      if (this.state === "connecting" || quietMs >= TRUSTED_MS || this.checks.length > 0) await this.check();
      if (!this.takesCalls) return undefined;
      const stream = failingIfUnanswered(this.http2.request(headers, options));
      this.addUser();
      return stream.once("close", () => this.removeUser());
    } finally {
      this.removeUser();
    }
  }

  heard(): void {
    this.heardAtMs = performance.now();
    this.silence?.break();
    if (this.checks.length > 0) for (const { resolve } of this.checks.splice(0)) resolve();
  }

  /**
   * Sends what has been written, now. Node would wait for the end of this turn of the event loop, and does it
   * sooner only when a stream is cancelled.
   */
  hurry(): void {
    if (this.state !== "open" || !this.takesCalls) return;
    this.http2
      .request({ ":path": "/healthz" })
      .on("error", () => undefined)
      .close(http2.constants.NGHTTP2_CANCEL);
  }

  /** It takes no more calls, and ends with the last that it has. */
  retire(): void {
    if (this.state === "ended") return;
    this.state = "retired";
    for (const { resolve } of this.checks.splice(0)) resolve();
    if (this.users === 0) this.end(undefined, false);
  }

  /** Calls that wait for a connection that was open once move on to another, unless `failsAll`. */
  end(error: Error | undefined, failsAll: boolean): void {
    if (this.state === "ended") return;
    const fails = error !== undefined && (failsAll || this.state === "connecting");
    this.state = "ended";
    for (const { resolve, reject } of this.checks.splice(0)) fails ? reject(error) : resolve();
    this.silence?.stop();
    clearTimeout(this.idleTimer);
    this.http2.destroy(error);
    this.socket.unref();
    if (this.socket.connecting) this.socket.destroy();
    else setTimeout(() => this.socket.destroy(), LINGER_MS).unref();
    this.ended();
  }

  private check(): Promise<void> {
    if (this.state === "open") this.ping();
    const waitedMs = this.silence?.lastedMs ?? 0;
    return new Promise((resolve, reject) => this.checks.push({ resolve, reject, waitedMs }));
  }

  private ping(): void {
    if (this.isPinging || this.state === "connecting" || this.http2.destroyed) return;
    this.isPinging = true;
    const answered = (error: Error | null): void => {
      this.isPinging = false;
      if (error === null) this.heard();
    };
    // Node sends no ping after a GOAWAY, but a peer must answer settings too.
    if (this.http2.closed) this.http2.settings({}, answered);
    else this.http2.ping(answered);
  }

  private look(): void {
    const { socket, silenceMs, state } = this;
    // A large message on a slow link keeps a ping's answer waiting.
    if (socket.bytesRead !== this.bytesRead && state !== "connecting") this.silence?.break();
    this.bytesRead = socket.bytesRead;
    const lastedMs = this.silence?.lastedMs ?? 0;
    if (lastedMs >= silenceMs) {
      const what = state === "connecting" ? "a new connection got no answer" : "the server said nothing";
      this.end(unavailable(`${what} for ${silenceMs} ms`), false);
    } else if (state === "open" && lastedMs - (this.checks[0]?.waitedMs ?? Infinity) >= PING_PATIENCE_MS) this.retire();
    else if (lastedMs >= silenceMs / 3) this.ping();
  }

  private addUser(): void {
    if (this.users++ > 0) return;
    clearTimeout(this.idleTimer);
    this.socket.ref();
    this.bytesRead = this.socket.bytesRead;
    this.silence = new Silence(() => this.look());
  }

  private removeUser(): void {
    if (--this.users > 0 || this.state === "ended") return;
    this.silence?.stop();
    this.silence = undefined;
    this.socket.unref();
    if (this.state === "retired") this.end(undefined, false);
    else this.idleTimer = setTimeout(() => this.retire(), MAX_IDLE_MS).unref();
  }
}
