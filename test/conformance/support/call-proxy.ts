import { once } from "node:events";
import http2 from "node:http2";
import type { AddressInfo } from "node:net";

const STALL_MS = 50;

/** What becomes of one call: an answer of the proxy's own, or none at all. */
export type Fault =
  | "silence"
  /** A GOAWAY that accepts only the calls before this one. */
  | "left out"
  | { readonly headers: http2.OutgoingHttpHeaders; readonly body?: string | Buffer; readonly trailers?: object }
  | { readonly reset: number };

/** A proxy that speaks HTTP/2 and sees each call, as an ingress does. Its connections always answer pings. */
export class CallProxy {
  /** Is given the method's name. Undefined lets the call pass. */
  fault: (method: string) => Fault | undefined = () => undefined;
  /** How long a client's cancel takes to reach the server. */
  cancelLagMs = 0;
  /** How long the answers on a Settle stream take to reach the client. */
  settleLagMs = 0;
  readonly calls: { method: string; wasPassed: boolean; isMuted: boolean }[] = [];
  private readonly sessions = new Set<http2.ServerHttp2Session>();
  private readonly server = http2.createServer();
  /** The last tick but one, since the last may have come between a stall and the reads that it held up. */
  private awakeAtMs = 0;
  private tickedAtMs = 0;
  private readonly ticker = setInterval(() => {
    [this.awakeAtMs, this.tickedAtMs] = [this.tickedAtMs, performance.now()];
  }, STALL_MS / 5);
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
    clearInterval(this.ticker);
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
    if (fault === "left out") {
      // Node cannot send a GOAWAY that accepts no call. A refused stream means the same.
      const before = (near.id as number) - 2;
      return before > 0 ? near.session?.goaway(0, before) : near.close(http2.constants.NGHTTP2_REFUSED_STREAM);
    }
    if ("reset" in fault) return near.close(fault.reset);
    const { body, trailers } = fault;
    near.resume().respond(fault.headers, { endStream: !body && !trailers, waitForTrailers: trailers !== undefined });
    if (body || trailers) near.on("wantTrailers", () => near.sendTrailers({ ...trailers })).end(body);
  }

  private pass(near: http2.ServerHttp2Stream, headers: http2.IncomingHttpHeaders, call: CallProxy["calls"][number]) {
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
      .once("close", () => {
        const cancel = () => far.close(http2.constants.NGHTTP2_CANCEL);
        // While this process stood still, the cancel may have waited for longer than its lag already.
        if (performance.now() - this.awakeAtMs > STALL_MS) cancel();
        else setTimeout(cancel, this.cancelLagMs);
      });
    far.on(
      "response",
      passing((answer) => near.respond(answer, { waitForTrailers: true })),
    );
    far.on("trailers", (given) => {
      trailers = given;
    });
    const answer = passing((chunk) => near.writableEnded || near.write(chunk));
    far.on("data", (chunk: never) =>
      call.method === "Settle" && this.settleLagMs > 0 ? setTimeout(answer, this.settleLagMs, chunk) : answer(chunk),
    );
    far.on(
      "end",
      passing(() => (near.headersSent ? near.end() : near.close(http2.constants.NGHTTP2_INTERNAL_ERROR))),
    );
  }
}
