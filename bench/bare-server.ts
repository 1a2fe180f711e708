import { createServer, type ServerHttp2Stream } from "node:http2";
import type { AddressInfo } from "node:net";
import { create, fromBinary } from "@bufbuild/protobuf";
import { PullRequestSchema, PullResponseSchema } from "../gen/sublet/v1/dispatch_pb.js";
import { encodeFrame, FRAME_HEAD_BYTES } from "../src/wire/frames.js";

// The least that any server on node:http2 does for a worker with one Ack for each message. It answers each call
// unread, and refills the stream with copies of one lease, as many in a response as acks have arrived together.

const HEADERS = { ":status": 200, "content-type": "application/grpc+proto" };
const EMPTY = Buffer.alloc(FRAME_HEAD_BYTES);
const lease = { id: "jobs:topic:0:1a2b3c:1:123456:1:123456789", topic: "topic", value: Buffer.alloc(100), attempt: 1 };
const frames: Uint8Array[] = [];
let pull: ServerHttp2Stream | undefined;
let owed = 0;

function refill(count: number): void {
  frames[count] ??= encodeFrame(PullResponseSchema, create(PullResponseSchema, { leases: Array(count).fill(lease) }));
  if (pull?.destroyed === false) pull.write(frames[count]);
}

const server = createServer().on("stream", (stream, headers) => {
  stream.on("error", () => undefined);
  if (headers[":path"]?.endsWith("/Pull")) {
    pull = stream;
    stream.respond(HEADERS);
    stream.once("data", (body: Buffer) =>
      refill(fromBinary(PullRequestSchema, body.subarray(FRAME_HEAD_BYTES)).maxMessages),
    );
    return;
  }
  stream.resume().on("end", () => {
    stream.respond(HEADERS, { waitForTrailers: true });
    stream.on("wantTrailers", () => stream.sendTrailers({ "grpc-status": "0" })).end(EMPTY);
    if (owed++ > 0) return;
    setImmediate(() => {
      refill(owed);
      owed = 0;
    });
  });
});
server.listen(0, "127.0.0.1", () => process.send?.((server.address() as AddressInfo).port));
process.on("disconnect", () => process.exit());
