import type { DispatchService } from "../../gen/sublet/v1/dispatch_pb.js";
import type { Replica } from "../server/replica.js";
import { findQueue } from "./arguments.js";
import type { Methods } from "./call.js";
import type { PublishCall } from "./publish-call.js";
import { pull, receive } from "./pull-calls.js";
import { settle, settleStream } from "./settle-calls.js";
import { decodeSettleRequest } from "./settle-decoder.js";

export function dispatchService(replica: Replica, publisher: PublishCall): Methods<typeof DispatchService> {
  return {
    async *pull(request, call) {
      yield* pull((await findQueue(replica, call, "work", request)).runner, request, call);
    },
    receive: async (request, call) =>
      receive((await findQueue(replica, call, "work", request)).runner, request, call.signal),
    ack: async (value, { caller }) => ({ failures: await settle(replica, caller, { case: "ack", value }) }),
    nack: async (value, { caller }) => ({ failures: await settle(replica, caller, { case: "nack", value }) }),
    extend: async (value, { caller }) => ({ failures: await settle(replica, caller, { case: "extend", value }) }),
    settle(requests, call) {
      const { caller, direct } = call;
      caller.needSome("work");
      return settleStream(
        direct?.read(requests, decodeSettleRequest) ?? requests,
        (request) => settle(replica, caller, request),
        call,
      );
    },
    publish: (request, { caller }) => publisher.handle(request, caller),
  };
}
