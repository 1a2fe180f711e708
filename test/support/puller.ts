import type { MessageInitShape } from "@bufbuild/protobuf";
import { durationFromMs } from "@bufbuild/protobuf/wkt";
import { type Client, ConnectError } from "@connectrpc/connect";
import { onTestFinished } from "vitest";
import {
  type DispatchService,
  IdleReason,
  type Lease,
  NackAction,
  type PullRequestSchema,
} from "../../gen/sublet/v1/dispatch_pb.js";
import { until } from "./until.js";

type Host = { dispatch: Client<typeof DispatchService> };
type Request = Exclude<MessageInitShape<typeof PullRequestSchema>, { $typeName: string }>;

export const ms = durationFromMs;
export const ids = (leases: Lease[]) => leases.map(({ id }) => id);
export const offsets = (leases: Lease[]) => leases.map(({ offset }) => Number(offset));
export const text = (bytes?: Uint8Array | null) => (bytes ? Buffer.from(bytes).toString() : bytes);
/** The number that `fill` wrote into a message. */
export const numberOf = ({ value }: { value?: Uint8Array | null }) =>
  Number.parseInt(text(value?.subarray(0, 12)) ?? "", 10);

/** One Pull stream, with everything that it has been sent. It lasts as long as the test. */
export class Puller {
  readonly leases: Lease[] = [];
  readonly lost: string[] = [];
  readonly idle: { reason: IdleReason; detail: string }[] = [];
  /** Resolves to the error that ended the stream, if one did. */
  readonly ended: Promise<ConnectError | undefined>;
  private readonly abort = new AbortController();

  /** With `onLeases`, the stream is not read while it runs. */
  constructor(host: Host, request: Request, onLeases?: (leases: Lease[]) => unknown) {
    onTestFinished(() => this.close());
    const read = async () => {
      for await (const response of host.dispatch.pull(request, { signal: this.abort.signal })) {
        for (const lease of response.leases) this.leases.push(lease);
        for (const id of response.lostLeaseIds) this.lost.push(id);
        if (response.leases.length === 0) this.idle.push({ reason: response.idleReason, detail: response.idleDetail });
        else await onLeases?.(response.leases);
      }
      return undefined;
    };
    this.ended = read().catch((error) => ConnectError.from(error));
  }

  /** Waits for this many leases in all. */
  async got(count: number) {
    await until(() => {
      if (this.leases.length < count)
        throw new Error(`got ${this.leases.length} of ${count}; last idle: ${this.idle.at(-1)?.detail}`);
      return true;
    });
    return this.leases.slice();
  }

  close() {
    this.abort.abort();
  }
}

/** A stream that acks whatever `keep` does not pick. */
export function acker(host: Host, request: Request, keep: (lease: Lease) => boolean = () => false) {
  return new Puller(host, { maxMessages: 2000, ...request }, async (leases) => {
    const leaseIds = ids(leases.filter((lease) => !keep(lease)));
    if (leaseIds.length > 0) await host.dispatch.ack({ leaseIds });
  });
}

/** Waits until a new worker is told this reason, and gives the words that came with it. */
export function idleBecause(host: Host, queue: string, reason: IdleReason) {
  return until(async () => {
    const answer = await host.dispatch.receive({ queue, wait: ms(0), maxMessages: 1 });
    if (answer.leases.length > 0)
      await host.dispatch.nack({ leaseIds: ids(answer.leases), action: NackAction.RELEASE });
    if (answer.idleReason !== reason) throw new Error(`idle: ${IdleReason[answer.idleReason]}: ${answer.idleDetail}`);
    return answer.idleDetail;
  });
}
