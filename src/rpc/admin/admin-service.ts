import { type Message, toJsonString } from "@bufbuild/protobuf";
import { Code } from "@connectrpc/connect";
import { AdminService } from "../../../gen/sublet/v1/admin_pb.js";
import type { Replica } from "../../server/replica.js";
import type { Call, Methods } from "../call.js";
import { toConnectError } from "../errors.js";
import { type Changing, changingCalls } from "./changing-calls.js";
import { readingCalls } from "./reading-calls.js";

const MAX_LOGGED_CHARS = 2000;

type Unary = (request: Message, call: Call) => Promise<unknown>;

/** Each call that changes something, or tries to, is logged with who made it. None of their requests has a payload. */
export function adminService(replica: Replica): Methods<typeof AdminService> {
  const { logger } = replica.surroundings;
  const changing = changingCalls(replica);
  const audited = (Object.keys(changing) as Changing[]).map((name): [Changing, Unary] => [
    name,
    async (request, call) => {
      const { input, name: action } = AdminService.method[name];
      const note = (outcome: string): void => {
        const { dryRun, queue } = request as { dryRun?: boolean; queue?: string };
        if (dryRun) return;
        logger.info(
          {
            caller: call.caller.name,
            action,
            queue: queue?.slice(0, 200),
            request: describe(() => toJsonString(input, request as never)),
            outcome,
          },
          "admin action",
        );
      };
      try {
        const answer = await (changing[name] as Unary)(request, call);
        note("ok");
        return answer;
      } catch (thrown) {
        const error = toConnectError(thrown, logger);
        note(Code[error.code]);
        throw error;
      }
    },
  ]);
  return { ...readingCalls(replica), ...(Object.fromEntries(audited) as unknown as typeof changing) };
}

/** A request can hold values, such as a time out of range, that JSON has no form for. */
function describe(toText: () => string): string {
  try {
    return toText().slice(0, MAX_LOGGED_CHARS);
  } catch {
    return "(malformed)";
  }
}
