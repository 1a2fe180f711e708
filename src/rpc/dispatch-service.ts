import type { ServiceImpl } from "@connectrpc/connect";
import type { DispatchService } from "../../gen/sublet/v1/dispatch_pb.js";
import type { Replica } from "../cluster/replica.js";
import type { Compression } from "../queue/log.js";
import { findQueue } from "./arguments.js";
import { PublishCall } from "./publish-call.js";
import { pull, receive } from "./pull-calls.js";
import { settle, settleStream } from "./settle-calls.js";

export function dispatchService(replica: Replica, compression: Compression): ServiceImpl<typeof DispatchService> {
  const publish = new PublishCall(replica, compression);
  return {
    pull: (request, context) => pull(findQueue(replica, request.queue), request, context),
    receive: (request, { signal }) => receive(findQueue(replica, request.queue), request, signal),
    ack: async (value) => ({ failures: await settle(replica, { case: "ack", value }) }),
    nack: async (value) => ({ failures: await settle(replica, { case: "nack", value }) }),
    extend: async (value) => ({ failures: await settle(replica, { case: "extend", value }) }),
    settle: (requests, { signal }) => settleStream(requests, (request) => settle(replica, request), signal),
    publish: (request) => publish.handle(request),
  };
}
