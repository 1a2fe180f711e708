import { fromBinary } from "@bufbuild/protobuf";
import {
  AckResponseSchema,
  DispatchService,
  ExtendRequestSchema,
  NackRequestSchema,
  PublishRequestSchema,
  PublishResponseSchema,
  type SettleRequest,
} from "../../gen/sublet/v1/dispatch_pb.js";
import type { Replica } from "../server/replica.js";
import { encodeFrame, FRAME_HEAD_BYTES } from "../wire/frames.js";
import type { Caller } from "./access/caller.js";
import type { PublishCall } from "./publish-call.js";
import { settle } from "./settle-calls.js";
import { decodeAckRequest } from "./settle-decoder.js";

/** Decodes a request, or throws. What it gives then carries the call out, and resolves to the frame of its answer. */
export type QuickMethod = (message: Buffer) => (caller: Caller) => Promise<Uint8Array>;

const NO_FAILURES = Buffer.alloc(FRAME_HEAD_BYTES);

/** By path. They do what Connect's methods do, and none of those looks at its call's signal or deadline. */
export function quickMethods(replica: Replica, publisher: PublishCall): Map<string, QuickMethod> {
  const settling =
    (request: SettleRequest["settlement"]): ReturnType<QuickMethod> =>
    async (caller) => {
      const failures = await settle(replica, caller, request);
      if (failures.length === 0) return NO_FAILURES;
      // The three answers have the same fields.
      return encodeFrame(AckResponseSchema, { $typeName: "sublet.v1.AckResponse", failures });
    };
  const methods: Record<string, QuickMethod> = {
    Ack: (message) => settling({ case: "ack", value: decodeAckRequest(message) }),
    Nack: (message) => settling({ case: "nack", value: fromBinary(NackRequestSchema, message) }),
    Extend: (message) => settling({ case: "extend", value: fromBinary(ExtendRequestSchema, message) }),
    Publish(message) {
      const request = fromBinary(PublishRequestSchema, message);
      return async (caller) => encodeFrame(PublishResponseSchema, await publisher.handle(request, caller));
    },
  };
  return new Map(Object.entries(methods).map(([name, method]) => [`/${DispatchService.typeName}/${name}`, method]));
}
