import { ConnectError } from "@connectrpc/connect";
import type { Lease } from "../../gen/sublet/v1/dispatch_pb.js";
import { range } from "../support/until.js";
import type { Job } from "./kafka.js";
import type { Method, Request, SimulatedServer } from "./simulated-server.js";
import { type QueuePlan, Stage } from "./stage.js";

export const MIB = 1024 * 1024;
export const jobs = (count: number, job: Job = {}) => range(count).map(() => job);

/** A stage with no judge and no workers, on which a test makes each call itself and checks the answers. */
export class ByHand {
  readonly stage: Stage;
  server!: SimulatedServer;
  /** What has been thrown and not caught, or logged as a fault in Sublet. */
  readonly bugs: string[] = [];

  private constructor(maxBufferBytes: number, queues: QueuePlan[], metadataChars: number) {
    this.stage = new Stage(1, { maxBufferBytes, metadataChars, queues });
    this.stage.judge.readsCommits = false;
    this.stage.judge.fail = (kind, text) => void (kind === "bug" && this.bugs.push(text));
  }

  static async start(maxBufferBytes: number, queues: QueuePlan[], metadataChars = 4096) {
    const hand = new ByHand(maxBufferBytes, queues, metadataChars);
    for (const plan of queues) {
      await hand.stage.kafka.createTopic(plan.name, plan.partitions);
      hand.stage.kafka.log.coordinator(hand.stage.judge.follow(plan).group).maxMetadataChars = metadataChars;
    }
    hand.server = hand.stage.startServer();
    await hand.stage.pass(1000);
    return hand;
  }

  async call<M extends Method>(method: M, request: Request<M>) {
    const answer = await this.stage.through(this.server.call(method, request, new AbortController().signal));
    if (answer instanceof ConnectError) throw answer;
    return answer;
  }

  /** Takes leases until none has come for a second, or it has `most`. */
  async receive(queue: string, most = Infinity, request: Request<"receive"> = {}) {
    const all: Lease[] = [];
    while (all.length < most) {
      const maxMessages = Math.min(5000, most - all.length);
      const { leases } = await this.call("receive", { queue, maxMessages, wait: { seconds: 1n }, ...request });
      if (leases.length === 0) break;
      all.push(...leases);
    }
    return all;
  }

  async restart() {
    await this.stage.through(this.server.stop(0));
    this.server = this.stage.startServer();
    await this.stage.pass(1000);
  }
}
