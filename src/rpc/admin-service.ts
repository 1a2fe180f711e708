import { durationFromMs } from "@bufbuild/protobuf/wkt";
import type { ServiceImpl } from "@connectrpc/connect";
import type { AdminService } from "../../gen/sublet/v1/admin_pb.js";
import { measureLag } from "../cluster/lag.js";
import type { Replica } from "../cluster/replica.js";
import { findQueue } from "./arguments.js";

export function adminService(replica: Replica): ServiceImpl<typeof AdminService> {
  return {
    listQueues: () => ({
      queues: [...replica.queues.values()].map((queue) => {
        const { ready, problems } = queue.health();
        const { name, group } = queue.settings;
        return {
          name,
          group,
          ready,
          problems: [...problems],
          topics: [...queue.parts.watch.topics.keys()],
          workers: queue.parts.dispatcher.streams.size,
        };
      }),
    }),
    async getLag(request) {
      const queue = findQueue(replica, request.queue);
      const { partitions, outcomes, bufferBytes } = await measureLag(queue.peers);
      return {
        partitions: partitions.map((p) => ({
          ...p,
          startOffset: BigInt(p.startOffset),
          endOffset: BigInt(p.endOffset),
          committedOffset: BigInt(p.committedOffset),
          lag: BigInt(p.lag),
          backlog: BigInt(p.backlog),
          ready: BigInt(p.ready),
          leased: BigInt(p.leased),
          delayed: BigInt(p.delayed),
          parked: BigInt(p.parked),
          oldestAge: durationFromMs(Math.round(p.oldestAgeMs)),
        })),
        totalLag: BigInt(partitions.reduce((sum, p) => sum + p.lag, 0)),
        totalBacklog: BigInt(partitions.reduce((sum, p) => sum + p.backlog, 0)),
        outcomes: Object.fromEntries(Object.entries(outcomes).map(([name, count]) => [name, BigInt(count)])),
        bufferBytes: BigInt(bufferBytes),
      };
    },
  };
}
