import { once } from "node:events";
import http2 from "node:http2";
import type { AddressInfo } from "node:net";

/** What becomes of one call: an answer of the proxy's own, or none at all. */
export type Fault =
  | "silence"
  | { readonly headers: http2.OutgoingHttpHeaders; readonly body?: string | Buffer; readonly trailers?: object }
  | { readonly reset: number };

/** A proxy that speaks HTTP/2 and sees each call, as an ingress does. Its connections always answer pings. */
export class CallProxy {
  /** Is given the method's name. Undefined lets the call pass. */
  fault: (method: string) => Fault | undefined = () => undefined;
  /** How long a client's cancel takes to reach the server. */
  cancelLagMs = 0;
  readonly calls: { method: string; wasPassed: boolean; isMuted: boolean }[] = [];
  private readonly sessions = new Set<http2.ServerHttp2Session>();
  private readonly server = http2.createServer();
  private upstream: http2.ClientHttp2Session | undefined;

  constructor(private readonly target: string) {
    this.server.on("session", (session) => {
      this.sessions.add(session);
      session.on("error", () => {}).once("close", () => this.sessions.delete(session));
    });
    this.server.on("stream", (stream, headers) =>
      this.serve(
        stream.on("error", () => {}),
        headers,
      ),
    );
  }

  get url() {
    return `http://127.0.0.1:${(this.server.address() as AddressInfo).port}`;
  }

  async start() {
    await once(this.server.listen(0, "127.0.0.1"), "listening");
    return this;
  }

  count(method: string, wasPassed = true) {
    return this.calls.filter((call) => call.method === method && call.wasPassed === wasPassed).length;
  }

  /** The open calls of these methods pass nothing more, as when the replica behind them has vanished. */
  mute(...methods: string[]) {
    for (const call of this.calls) call.isMuted ||= methods.includes(call.method);
  }

  /** Asks clients to use other connections for new calls, as a reload does. */
  sendAway() {
    for (const session of this.sessions) session.goaway();
  }

  cut() {
    for (const session of this.sessions) session.destroy();
  }

  stop() {
    this.cut();
    this.upstream?.destroy();
    this.server.close();
  }

  private serve(near: http2.ServerHttp2Stream, headers: http2.IncomingHttpHeaders) {
    const method = String(headers[":path"]).split("/").at(-1) as string;
    const fault = this.fault(method);
    const call = { method, wasPassed: fault === undefined, isMuted: false };
    this.calls.push(call);
    if (near.destroyed || near.closed || fault === "silence") return;
    if (fault === undefined) return this.pass(near, headers, call);
    if ("reset" in fault) return near.close(fault.reset);
    const { body, trailers } = fault;
    near.resume().respond(fault.headers, { endStream: !body && !trailers, waitForTrailers: trailers !== undefined });
    if (body || trailers) near.on("wantTrailers", () => near.sendTrailers({ ...trailers })).end(body);
  }

  private pass(near: http2.ServerHttp2Stream, headers: http2.IncomingHttpHeaders, call: { isMuted: boolean }) {
    if (this.upstream === undefined || this.upstream.closed || this.upstream.destroyed)
      this.upstream = http2.connect(this.target).on("error", () => {});
    const far = this.upstream.request(headers, { endStream: false }).on("error", () => {});
    const passing =
      (act: (...args: never[]) => unknown) =>
      (...args: never[]) =>
        void (call.isMuted || near.destroyed || near.closed || act(...args));
    let trailers = {};
    near
      .on(
        "data",
        passing((chunk) => far.write(chunk)),
      )
      .on(
        "end",
        passing(() => far.end()),
      );
    near
      .on("wantTrailers", () => near.sendTrailers(trailers))
      .once("close", () => setTimeout(() => far.close(http2.constants.NGHTTP2_CANCEL), this.cancelLagMs));
    far.on(
      "response",
      passing((answer) => near.respond(answer, { waitForTrailers: true })),
    );
    far.on("trailers", (given) => {
      trailers = given;
    });
    far.on(
      "data",
      passing((chunk) => near.write(chunk)),
    );
    far.on(
      "end",
      passing(() => (near.headersSent ? near.end() : near.close(http2.constants.NGHTTP2_INTERNAL_ERROR))),
    );
  }
}
