import { PassThrough } from "node:stream";
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { PeerService, type Frame as WireFrame } from "../../gen/sublet/peer/v1/peer_pb.js";
import type { Dial, Frame, Wire, WireListener } from "../cluster/link.js";
import { type Connection, type ConnectionOptions, connect } from "../worker/connection.js";
import type { Methods } from "./call.js";
import { encodeLeases } from "./lease-encoder.js";
import { fromWireLease } from "./wire.js";

// Links between replicas, as gRPC streams on the same port as everything else.

const LEASES_FIELD = 2;

function toWireFrame({ items, leases }: Frame): WireFrame {
  return {
    $typeName: "sublet.peer.v1.Frame",
    items: JSON.stringify(items),
    leases: [],
    $unknown: encodeLeases(LEASES_FIELD, leases),
  };
}

/** Reads frames until the stream ends, and resolves to why it did. */
async function pump(frames: AsyncIterable<WireFrame>, listener: WireListener): Promise<string> {
  const iterator = frames[Symbol.asyncIterator]();
  for (;;) {
    let frame: Frame;
    try {
      const next = await iterator.next();
      if (next.done) return "it closed the link";
      frame = { items: [...(JSON.parse(next.value.items) as unknown[])], leases: next.value.leases.map(fromWireLease) };
    } catch (error) {
      return ConnectError.from(error).rawMessage;
    }
    // Outside the `try`, so that a bug of ours is not taken for a fault of the network.
    listener.frame(frame);
  }
}

export function peerService(accept: (wire: Wire) => WireListener): Methods<typeof PeerService> {
  return {
    async *link(requests, { caller, signal }) {
      if (!caller.options.isPeer)
        throw new ConnectError("only replicas may call this, with auth.peerSecret", Code.PermissionDenied);
      const outgoing = new PassThrough({ objectMode: true });
      let reason: string | undefined;
      const wire: Wire = {
        send: (frame) => reason === undefined && outgoing.write(toWireFrame(frame)),
        close(why) {
          reason ??= why;
          outgoing.end();
        },
      };
      const listener = accept(wire);
      const aborted = new Promise<string>((resolve) =>
        signal.addEventListener("abort", () => resolve("the link broke")),
      );
      void Promise.race([pump(requests, listener), aborted]).then((why) => {
        wire.close(why);
        listener.closed(why);
      });
      yield* outgoing as AsyncIterable<WireFrame>;
      throw new ConnectError(reason ?? "", Code.Unavailable);
    },
  };
}

/** The links of all queues to one address share a connection. It is closed with the last of them. */
export function createDial(options: (address: string) => ConnectionOptions): Dial {
  const shared = new Map<string, { readonly connection: Connection; links: number }>();
  return (address, listener) => {
    const entry = shared.get(address) ?? { connection: connect(options(address)), links: 0 };
    shared.set(address, entry);
    entry.links++;
    const outgoing = new PassThrough({ objectMode: true });
    const abort = new AbortController();
    const frames = createClient(PeerService, entry.connection.transport).link(outgoing, { signal: abort.signal });
    const close = (): void => {
      if (abort.signal.aborted) return;
      outgoing.end();
      abort.abort();
      // The connection may be what failed, so the next link gets a new one.
      if (shared.get(address) === entry) shared.delete(address);
      if (--entry.links === 0) entry.connection.close();
    };
    void pump(frames, listener).then((why) => {
      close();
      listener.closed(why);
    });
    return { send: (frame) => !abort.signal.aborted && outgoing.write(toWireFrame(frame)), close };
  };
}
