import { Code, type ConnectError } from "@connectrpc/connect";

/** On every answer of a server, so that a client can tell it from a proxy's. */
export const SERVER_HEADER = "sublet-server";

/** The codes of a call that would fail in the same way however often it was made. */
const FINAL_CODES = [
  Code.InvalidArgument,
  Code.NotFound,
  Code.PermissionDenied,
  Code.Unauthenticated,
  Code.Unimplemented,
];

/** The first release sends no such header, and is known by the words in which it refuses a worker. */
const FIRST_RELEASE_REFUSALS = [
  /^there is no queue "/,
  /^\w+ must (be|have) (from|at most) /,
  /^(this server needs a token|a token can have at most|the token('s| is not known| has expired))/,
  / lacks the grant "/,
];

/**
 * Whether the server itself has refused a call for good. A proxy that has lost its route or its sign-in service
 * answers with the same codes, but that passes.
 */
export function isRefusal({ code, metadata, rawMessage }: ConnectError): boolean {
  if (!FINAL_CODES.includes(code)) return false;
  return metadata.has(SERVER_HEADER) || FIRST_RELEASE_REFUSALS.some((words) => words.test(rawMessage));
}
