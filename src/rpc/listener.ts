import http from "node:http";
import http2 from "node:http2";
import net from "node:net";
import tls from "node:tls";
import type { connectNodeAdapter } from "@connectrpc/connect-node";
import type { Config } from "../config/schema.js";
import type { Address } from "../core/address.js";
import type { Certificates } from "./access/certificates.js";

type Handler = ReturnType<typeof connectNodeAdapter>;
export type Request = Parameters<Handler>[0];
export type Response = Parameters<Handler>[1];

/** Makes a request of a stream, whose body starts with what has been read of it. */
export type Pass = (read?: readonly Buffer[]) => void;

export interface Handlers {
  readonly request: Handler;
  /** Sees each HTTP/2 stream first. */
  stream(stream: http2.ServerHttp2Stream, headers: http2.IncomingHttpHeaders, pass: Pass): void;
}

const MIB = 1024 * 1024;
const PREFACE = Buffer.from("PRI * HTTP/2.0");
const PING_INTERVAL_MS = 10_000;
/** A peer that has answered none of this many pings in a row is taken for dead. */
const MAX_UNANSWERED_PINGS = 3;
const CONNECTION_WINDOW_BYTES = 16 * MIB;

/**
 * One port for HTTP/1.1 and HTTP/2. Node has no server that takes both in the clear, so a plain
 * socket server reads each connection's first bytes and hands it to the one that they call for.
 * With TLS, the handshake says which.
 */
export class Listener {
  private readonly outer: net.Server;
  private readonly http1: http.Server;
  private readonly http2: http2.Http2Server;
  private readonly sockets = new Set<net.Socket>();
  private readonly sessions = new Set<http2.ServerHttp2Session>();

  /** To be set as soon as `listen` resolves, which is before any request can be read. */
  handlers: Handlers = { request: (_, response) => response.end(), stream: (_stream, _headers, pass) => pass() };

  constructor(
    private readonly limits: Config["limits"],
    certificates: Certificates | undefined,
  ) {
    const handler: Handler = (request, response) => this.handlers.request(request, response);
    this.http1 = http.createServer(
      {
        headersTimeout: limits.headersTimeout,
        requestTimeout: limits.headersTimeout + limits.bodyTimeout * 2,
        connectionsCheckingInterval: 1000,
        keepAliveTimeout: 65_000,
      },
      handler,
    );
    this.http2 = http2.createServer(
      {
        // At the default of 10 MB, deliveries that a worker has not read yet make Node refuse its acks.
        maxSessionMemory: 1024,
        settings: { maxConcurrentStreams: limits.streamsPerConnection, initialWindowSize: MIB, maxFrameSize: MIB },
      },
      handler,
    );
    this.showStreamsFirst();
    this.http2.on("session", (session) => this.watch(session));
    const options = { noDelay: true, keepAlive: true, keepAliveInitialDelay: PING_INTERVAL_MS };
    this.outer =
      certificates === undefined
        ? net.createServer(options, (socket) => this.sniff(socket))
        : this.secure(certificates, options);
    this.outer.maxConnections = limits.connections;
    this.outer.on("connection", (socket) => {
      this.sockets.add(socket);
      socket.once("close", () => this.sockets.delete(socket));
    });
  }

  /** Resolves to the port, which matters when 0 was asked for. */
  listen({ host, port }: Address): Promise<number> {
    return new Promise((resolve, reject) => {
      this.outer.on("error", reject);
      this.outer.listen({ host, port }, () => {
        // Only this event starts its timeouts.
        this.http1.emit("listening");
        resolve((this.outer.address() as net.AddressInfo).port);
      });
    });
  }

  /** Lets answers under way go out for up to `maxMs`, then cuts every connection. */
  async close(maxMs: number): Promise<void> {
    const closed = new Promise((resolve) => this.outer.close(resolve));
    for (const session of this.sessions) session.close();
    this.http1.close();
    const timer = setTimeout(() => {
      for (const socket of this.sockets) socket.destroy();
    }, maxMs);
    await closed;
    clearTimeout(timer);
  }

  /** Node makes a request of each stream in a listener of its own, which from now on is called only by a `Pass`. */
  private showStreamsFirst(): void {
    const server = this.http2;
    const [toRequest] = server.listeners("stream") as [(...event: unknown[]) => void];
    server.removeAllListeners("stream").on("stream", (stream, headers, ...rest) =>
      this.handlers.stream(stream, headers, (read) => {
        if (read !== undefined) server.prependOnceListener("request", (request) => putBack(request, read));
        toRequest.call(server, stream, headers, ...rest);
      }),
    );
  }

  private secure(certificates: Certificates, options: net.ServerOpts): tls.Server {
    const server = tls.createServer({
      ...options,
      ...certificates.forServer,
      ALPNProtocols: ["h2", "http/1.1"],
      requestCert: certificates.asksForClientCertificates,
      handshakeTimeout: this.limits.headersTimeout,
    });
    certificates.onChange = () => server.setSecureContext(certificates.forServer);
    server.on("tlsClientError", (_, socket) => socket.destroy());
    return server.on("secureConnection", (socket) =>
      (socket.alpnProtocol === "h2" ? this.http2 : this.http1).emit("connection", socket),
    );
  }

  private sniff(socket: net.Socket): void {
    const timer = setTimeout(() => socket.destroy(), this.limits.headersTimeout);
    socket.on("error", () => socket.destroy());
    socket.once("close", () => clearTimeout(timer));
    let seen = Buffer.alloc(0);
    const sniff = (chunk: Buffer): void => {
      seen = Buffer.concat([seen, chunk]);
      const isHttp2 = seen.subarray(0, PREFACE.length).equals(PREFACE.subarray(0, seen.length));
      if (isHttp2 && seen.length < PREFACE.length) return;
      clearTimeout(timer);
      socket.off("data", sniff).pause().unshift(seen);
      (isHttp2 ? this.http2 : this.http1).emit("connection", socket);
      if (!isHttp2) socket.resume();
    };
    socket.on("data", sniff);
  }

  private watch(session: http2.ServerHttp2Session): void {
    this.sessions.add(session);
    session.setLocalWindowSize(CONNECTION_WINDOW_BYTES);
    let unanswered = 0;
    // Nothing else notices a frozen worker, whose stream would go on being given leases.
    const timer = setInterval(() => {
      if (unanswered++ >= MAX_UNANSWERED_PINGS) session.destroy();
      else if (!session.destroyed) {
        session.ping((error) => {
          if (error === null) unanswered = 0;
        });
      }
    }, PING_INTERVAL_MS);
    session.once("close", () => {
      clearInterval(timer);
      this.sessions.delete(session);
    });
  }
}

function putBack(request: http2.Http2ServerRequest, read: readonly Buffer[]): void {
  // The stream is flowing, and a request listens to it only from its first read on.
  request.read(0);
  for (const chunk of read) request.push(chunk);
  if (request.stream.readableEnded) request.push(null);
}
