import { partitionName } from "../core/partition-id.js";
import { heldFigures } from "../queue/figures.js";
import { asLogError, LogError } from "../queue/log.js";
import type { QueueParts } from "../queue/queue-parts.js";
import type { QueuePeers } from "./queue-peers.js";

/** What any replica can ask of each replica of a queue. Arguments and answers travel as JSON. */
const CALLS = {
  figures: (parts: QueueParts, _: undefined) => heldFigures(parts),
};

type Calls = typeof CALLS;
export type CallName = keyof Calls;
type Argument<Name extends CallName> = Parameters<Calls[Name]>[1];
type Result<Name extends CallName> = Awaited<ReturnType<Calls[Name]>>;

const CALL_TIMEOUT_MS = 3000;

export async function answerCall(parts: QueueParts, name: string, body: unknown): Promise<unknown> {
  if (!Object.hasOwn(CALLS, name)) throw new LogError("refused", "that replica runs a release that lacks this call");
  return (CALLS[name as CallName] as (parts: QueueParts, body: unknown) => unknown)(parts, body);
}

export interface Reply<T> {
  readonly address: string;
  readonly partitions: readonly string[];
  readonly answer: T | LogError;
}

/** Asks this replica and all the others at once. One that fails gives its error in place of an answer. */
export function askAll<Name extends CallName>(
  peers: QueuePeers,
  name: Name,
  body: Argument<Name>,
): Promise<Reply<Result<Name>>[]> {
  const { parts } = peers;
  const reply = async (
    address: string,
    partitions: readonly string[],
    asking: Promise<unknown>,
  ): Promise<Reply<Result<Name>>> => ({
    address,
    partitions,
    answer: (await asking.catch(asLogError)) as Result<Name> | LogError,
  });
  return Promise.all([
    reply(parts.context.identity.address, parts.ownership.assignedNames, answerCall(parts, name, body)),
    ...[...peers.borrowers.values()].map(({ peer }) =>
      reply(peer.member.address, peer.member.partitions.map(partitionName), peer.call(name, body, CALL_TIMEOUT_MS)),
    ),
  ]);
}
