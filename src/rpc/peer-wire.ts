import { PassThrough } from "node:stream";
import { fromBinary } from "@bufbuild/protobuf";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { Code, ConnectError } from "@connectrpc/connect";
import { FrameSchema, PeerService, type Frame as WireFrame } from "../../gen/sublet/peer/v1/peer_pb.js";
import type { Dial, Frame, Wire, WireListener } from "../cluster/links/link.js";
import { noteSent } from "../core/lease/lease.js";
import { type ConnectionOptions, connectDirect, type DirectConnection } from "../wire/connection.js";
import { FRAME_HEAD_BYTES } from "../wire/frames.js";
import { splitGrants } from "../wire/raw-lease.js";
import type { Methods } from "./call.js";
import { allocateFrame } from "./direct-stream.js";
import { encodeGrantFrame } from "./lease-encoder.js";
import { RelayedLease } from "./relayed-lease.js";
import { fromWireRun } from "./wire.js";

// Links between replicas, as gRPC streams on the same port as everything else.

const FIELDS = { leases: 2, runs: 3 };
const LINK_CLOSED = "it closed the link";

/** With its head. */
function encodeLinkFrame(frame: Frame, allocate: (bytes: number) => Buffer): Buffer {
  const items = new BinaryWriter()
    .tag(FrameSchema.field.items.number, WireType.LengthDelimited)
    .string(JSON.stringify(frame.items));
  const bytes = encodeGrantFrame(FIELDS, frame, allocate, items.finish());
  noteSent(frame.runs);
  return bytes;
}

function decodeLinkFrame(message: Uint8Array): WireFrame {
  return fromBinary(FrameSchema, message);
}

function itemsOf({ items }: WireFrame): unknown[] {
  return [...(JSON.parse(items) as unknown[])];
}

/** Reads a borrower's frames until the stream ends, and resolves to why it did. */
async function pump(frames: AsyncIterable<WireFrame>, listener: WireListener): Promise<string> {
  const iterator = frames[Symbol.asyncIterator]();
  for (;;) {
    let frame: Frame;
    try {
      const next = await iterator.next();
      if (next.done) return LINK_CLOSED;
      frame = { items: itemsOf(next.value), leases: [], runs: [] };
    } catch (error) {
      return ConnectError.from(error).rawMessage;
    }
    // Outside the `try`, so that a bug of ours is not taken for a fault of the network.
    listener.frame(frame);
  }
}

export function peerService(accept: (wire: Wire) => WireListener): Methods<typeof PeerService> {
  return {
    async *link(requests, { caller, signal, direct }) {
      if (!caller.options.isPeer)
        throw new ConnectError("only replicas may call this, with auth.peerSecret", Code.PermissionDenied);
      const outgoing = new PassThrough({ objectMode: true });
      let reason: string | undefined;
      const wire: Wire = {
        send: (frame) => reason === undefined && outgoing.write(encodeLinkFrame(frame, allocateFrame)),
        close(why) {
          reason ??= why;
          outgoing.end();
        },
      };
      const listener = accept(wire);
      const aborted = new Promise<string>((resolve) =>
        signal.addEventListener("abort", () => resolve("the link broke")),
      );
      void Promise.race([pump(direct?.read(requests, decodeLinkFrame) ?? requests, listener), aborted]).then((why) => {
        wire.close(why);
        listener.closed(why);
      });
      for await (const frame of outgoing as AsyncIterable<Buffer>) {
        if (direct?.canWrite) await direct.write(frame, signal);
        else yield decodeLinkFrame(frame.subarray(FRAME_HEAD_BYTES));
      }
      throw new ConnectError(reason ?? "", Code.Unavailable);
    },
  };
}

/** The links of all queues to one address share a connection. It is closed with the last of them. */
export function createDial(options: (address: string) => ConnectionOptions): Dial {
  const shared = new Map<string, { readonly connection: DirectConnection; links: number }>();
  return (address, listener) => {
    const entry = shared.get(address) ?? { connection: connectDirect(options(address), "replica"), links: 0 };
    shared.set(address, entry);
    entry.links++;
    const outgoing = new PassThrough();
    const abort = new AbortController();
    const call = entry.connection.call(PeerService.method.link, outgoing, abort.signal, (message) => {
      const { leases, runs, rest } = splitGrants(message, FIELDS);
      const frame = {
        items: itemsOf(fromBinary(FrameSchema, rest)),
        leases: leases.map((raw) => new RelayedLease(raw)),
        runs: runs.map(fromWireRun),
      };
      // Outside the call, so that a bug of ours is not taken for a fault of the network.
      queueMicrotask(() => listener.frame(frame));
    });
    const close = (): void => {
      if (abort.signal.aborted) return;
      outgoing.end();
      abort.abort();
      // The connection may be what failed, so the next link gets a new one.
      if (shared.get(address) === entry) shared.delete(address);
      if (--entry.links === 0) entry.connection.close();
    };
    void call
      .then(
        () => LINK_CLOSED,
        (error: unknown) => ConnectError.from(error).rawMessage,
      )
      .then((why) => {
        close();
        listener.closed(why);
      });
    return {
      send: (frame) => !abort.signal.aborted && outgoing.write(encodeLinkFrame(frame, Buffer.allocUnsafe)),
      close,
    };
  };
}
