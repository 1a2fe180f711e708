import { formatAddress } from "../core/address.js";
import { partitionName } from "../core/partition-id.js";
import type { Reader, ReadRequest, ReadResult } from "../log/log.js";
import { asLogError, NewLeader, needingRead } from "../log/log-error.js";
import { BrokerFetcher } from "./broker-fetcher.js";
import type { Cluster, Leader } from "./cluster.js";
import { findEpochEnd } from "./epoch-end.js";

/**
 * Sends each read to its partition's leader. After a failure, the leader is looked up again, and a new one is
 * asked how much of the log it has kept.
 */
export class KafkaReader implements Reader {
  private readonly fetchers = new Map<string, BrokerFetcher>();
  private readonly failed = new Set<string>();
  private closed = false;

  constructor(
    private readonly cluster: Cluster,
    private readonly maxResponseBytes: () => number,
  ) {}

  read(request: ReadRequest, signal: AbortSignal): Promise<ReadResult> {
    const name = partitionName(request);
    return new Promise((resolve, reject) => {
      const fail = (error: unknown): void => {
        this.failed.add(name);
        stop(needingRead(asLogError(error), request.topic));
      };
      const stop = (error: Error): void => {
        if (!this.closed && !signal.aborted) reject(error);
      };
      const send = (leader: Leader): void => {
        if (this.closed) return;
        const { address, epoch } = leader;
        const { leaderEpoch = Infinity } = request;
        if (epoch > leaderEpoch) {
          findEpochEnd(this.cluster, leader, request, leaderEpoch).then((end) => stop(new NewLeader(epoch, end)), fail);
          return;
        }
        const key = formatAddress(address);
        const fetcher = this.fetchers.get(key) ?? new BrokerFetcher(this.cluster, address, this.maxResponseBytes);
        this.fetchers.set(key, fetcher);
        const urgent = request.seen === undefined || request.offset < request.seen.stableOffset;
        fetcher.add({
          request,
          name,
          leaderEpoch: epoch,
          signal,
          lane: urgent ? "urgent" : "caught-up",
          emptyAnswers: 0,
          waitedMs: 0,
          maxBytes: request.maxBytes,
          resolve,
          reject: fail,
        });
      };
      const known = this.failed.delete(name) ? undefined : this.cluster.knownLeader(request);
      if (known !== undefined) send(known);
      else this.cluster.leader(request, true).then(send, fail);
    });
  }

  close(): void {
    this.closed = true;
    for (const fetcher of this.fetchers.values()) fetcher.close();
  }
}
