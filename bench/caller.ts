import { connect } from "node:http2";
import { create } from "@bufbuild/protobuf";
import { Kafka, logLevel, Partitioners } from "kafkajs";
import { AckRequestSchema, PullRequestSchema } from "../gen/sublet/v1/dispatch_pb.js";
import { encodeFrame, FRAME_HEAD_BYTES, FrameReader } from "../src/wire/frames.js";
import { readResponse } from "../src/wire/raw-lease.js";
import type { CallerTask, TaskResult } from "./task.js";

// A process that makes calls as it is told: one Ack for each message, or writes through Sublet or kafkajs.

const library = new URL("../dist/src/worker/index.js", import.meta.url).href;
const { createPublisher } = (await import(library)) as typeof import("../src/worker/index.js");

/** Resolves to how many acks were answered with no failure. */
function ackEach({ target, name, count, atOnce }: CallerTask): Promise<number> {
  const session = connect(target);
  const call = (method: string, body: Uint8Array) =>
    session
      .request({
        ":method": "POST",
        ":path": `/sublet.v1.DispatchService/${method}`,
        "content-type": "application/grpc",
        "grpc-accept-encoding": "identity, deflate, gzip",
        ...(method === "Ack" && { "grpc-timeout": "20S" }),
        te: "trailers",
      })
      .end(body);
  return new Promise((resolve) => {
    let [sent, answered, confirmed] = [0, 0, 0];
    const ack = (id: string): void => {
      let bytes = 0;
      call("Ack", encodeFrame(AckRequestSchema, create(AckRequestSchema, { leaseIds: [id] })))
        .on("data", (chunk: Buffer) => {
          bytes += chunk.length;
        })
        .on("trailers", (trailers) => {
          confirmed += Number(trailers["grpc-status"] === "0" && bytes <= FRAME_HEAD_BYTES);
          if (++answered < count) return;
          session.destroy();
          resolve(confirmed);
        });
    };
    const frames = new FrameReader(2 ** 30);
    const request = create(PullRequestSchema, { queue: name, maxMessages: atOnce });
    call("Pull", encodeFrame(PullRequestSchema, request)).on("data", (chunk: Buffer) => {
      for (const frame of frames.read(chunk))
        for (const { id } of readResponse(frame.subarray(FRAME_HEAD_BYTES)).leases) if (sent++ < count) ack(id);
    });
  });
}

const publishers = new Map<string, Promise<(topic: string, messages: { value: Buffer }[]) => Promise<unknown>>>();

async function openPublisher({ kind, target }: CallerTask) {
  if (kind === "publish") return createPublisher({ server: target }).publish;
  const producer = new Kafka({ brokers: [target], logLevel: logLevel.NOTHING }).producer({
    idempotent: true,
    maxInFlightRequests: 1,
    createPartitioner: Partitioners.DefaultPartitioner,
  });
  await producer.connect();
  return (topic: string, messages: { value: Buffer }[]) => producer.send({ topic, messages });
}

/** One call at a time. Each throws unless all its messages are confirmed. */
async function publishAll(task: CallerTask): Promise<number> {
  if (!publishers.has(task.target)) publishers.set(task.target, openPublisher(task));
  const publish = await (publishers.get(task.target) as ReturnType<typeof openPublisher>);
  const value = Buffer.alloc(100, ".");
  let written = 0;
  for (; written < task.count; written += task.atOnce)
    await publish(
      task.name,
      Array.from({ length: task.atOnce }, () => ({ value })),
    );
  return written;
}

process.on("message", async (task: CallerTask) => {
  process.send?.("ready");
  const [startedAtMs, cpu] = [performance.now(), process.cpuUsage()];
  const confirmed = await (task.kind === "ack" ? ackEach(task) : publishAll(task));
  const { user, system } = process.cpuUsage(cpu);
  const seconds = (performance.now() - startedAtMs) / 1000;
  process.send?.({ seen: task.count, confirmed, seconds, cpuSeconds: (user + system) / 1e6 } satisfies TaskResult);
});
process.on("disconnect", () => process.exit());
