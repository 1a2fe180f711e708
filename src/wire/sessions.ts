import type { ClientHttp2Stream, ClientSessionRequestOptions, OutgoingHttpHeaders } from "node:http2";
import type { ConnectionOptions } from "node:tls";
import { Code, ConnectError } from "@connectrpc/connect";
import { Session } from "./session.js";

const MAX_TRIES = 3;

/**
 * The HTTP/2 connections to one server: one that takes calls, and those that finish theirs. It stands in for Connect's
 * session manager, which waits for ever on a connection that is being made, and takes a blocked event loop for a dead peer.
 */
export class Sessions {
  readonly authority: string;
  private readonly all = new Set<Session>();
  private readonly owners = new WeakMap<ClientHttp2Stream, Session>();
  private current: Session | undefined;
  private made = 0;

  constructor(
    url: string,
    private readonly tls: ConnectionOptions,
    private readonly silenceMs: number,
  ) {
    this.authority = new URL(url).origin;
  }

  /** The number of the connection that the next call will use. */
  get serial(): number {
    return this.current?.takesCalls ? this.made : this.made + 1;
  }

  async request(
    method: string,
    path: string,
    headers: OutgoingHttpHeaders,
    options: ClientSessionRequestOptions,
  ): Promise<ClientHttp2Stream> {
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const session = this.current?.takesCalls ? this.current : this.connect();
      const stream = await session.request({ ...headers, ":method": method, ":path": path }, options);
      if (stream === undefined) continue;
      this.owners.set(stream, session);
      return stream;
    }
    throw new ConnectError(`${MAX_TRIES} connections in a row ended before they took the call`, Code.Unavailable);
  }

  notifyResponseByteRead(stream: ClientHttp2Stream): void {
    this.owners.get(stream)?.heard();
  }

  hurry(): void {
    for (const session of this.all) session.hurry();
  }

  /** The next call gets a new connection. Those under way go on. */
  renew(): void {
    this.current?.retire();
  }

  close(): void {
    for (const session of this.all) session.end(new ConnectError("connection aborted", Code.Canceled), true);
  }

  private connect(): Session {
    this.renew();
    const session = new Session(new URL(this.authority), this.tls, this.silenceMs, () => this.all.delete(session));
    this.all.add(session);
    this.current = session;
    this.made++;
    return session;
  }
}
