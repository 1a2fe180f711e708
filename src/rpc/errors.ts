import { Code, ConnectError } from "@connectrpc/connect";
import type { Logger } from "pino";
import { LogError, type LogErrorKind } from "../log/log-error.js";

const CODES: Readonly<Record<LogErrorKind, Code>> = {
  unreachable: Code.Unavailable,
  missing: Code.NotFound,
  exists: Code.AlreadyExists,
  denied: Code.PermissionDenied,
  "too-large": Code.InvalidArgument,
  invalid: Code.InvalidArgument,
  "out-of-range": Code.OutOfRange,
  corrupt: Code.DataLoss,
  fenced: Code.Unavailable,
  refused: Code.FailedPrecondition,
};

const HALF_CHARACTER = /\p{Surrogate}/u;

/** A text that has been cut may end in half a character, which no header can carry. */
function whole(text: string): string {
  return Buffer.from(text).toString();
}

/** The one place where our errors become gRPC codes. Connect would hide a bug from the log, so it is logged here. */
export function toConnectError(error: unknown, logger: Logger): ConnectError {
  if (error instanceof ConnectError)
    return HALF_CHARACTER.test(error.rawMessage) ? new ConnectError(whole(error.rawMessage), error.code) : error;
  if (error instanceof LogError) return new ConnectError(whole(error.message), CODES[error.kind]);
  logger.error({ err: error }, "a call failed through a fault in Sublet");
  return new ConnectError("internal error: see the server's log", Code.Internal);
}

export function invalid(message: string): ConnectError {
  return new ConnectError(message, Code.InvalidArgument);
}

export function stopping(): ConnectError {
  return new ConnectError("this server is stopping: connect again", Code.Unavailable);
}
