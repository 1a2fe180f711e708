import type { ControlTopic } from "../cluster/control/control-topic.js";
import type { Peer } from "../cluster/links/peer.js";
import type { QueuePeers } from "../cluster/queue-peers.js";
import { type Resolution, resolve } from "../core/partition/intervention.js";
import { partitionName } from "../core/partition-id.js";
import { asLogError, LogError } from "../log/log-error.js";
import { seekHeld } from "../queue/ownership/seek.js";
import { MAX_COMMIT_WAIT_MS } from "../queue/settlement.js";
import { diagnose } from "../queue/status/diagnosis.js";
import { heldFigures } from "../queue/status/figures.js";
import { listMessages, type MessageQuery, type Place } from "../queue/status/open-messages.js";
import { type DeadLetterDesk, type Handling, MAX_HANDLING_MS } from "./dead-letter-store.js";

/** One queue on this replica, with what operators' calls need beside it. */
export interface Site {
  readonly peers: QueuePeers;
  readonly control: ControlTopic;
  readonly desk: DeadLetterDesk;
}

const MAX_RECORD_MS = 2500;

/** What any replica can ask of each replica of a queue. Arguments and answers travel as JSON. */
const CALLS = {
  figures: ({ peers }: Site, _: undefined) => heldFigures(peers.parts),
  diagnose: ({ peers }: Site, _: undefined) => diagnose(peers.parts),
  messages: ({ peers }: Site, query: MessageQuery) => listMessages(peers.parts, query),
  seek: ({ peers }: Site, request: Parameters<typeof seekHeld>[1]) => seekHeld(peers.parts, request),
  deadLetters: ({ desk }: Site, handling: Handling) => desk.handle(handling),
  workers: ({ peers }: Site, _: undefined) =>
    [...peers.parts.dispatcher.streams].map(
      ({ options: { workerId, maxMessages }, load, reserved, heldBytes, granted, silentRounds }) => ({
        workerId,
        maxMessages,
        held: load - reserved,
        heldBytes,
        delivered: granted,
        silentRounds,
      }),
    ),
  /** Something has been stored that every replica should know of now. */
  async catchUp({ peers, control }: Site, _: undefined) {
    peers.parts.watch.hurry();
    await control.sync();
    if (!(await peers.parts.committer.recordControlUse(MAX_RECORD_MS)))
      peers.parts.context.logger.warn(
        "the commits do not say yet that the control topic is in use, which a pause needs to outlast a loss of ACLs",
      );
  },
  async resolve({ peers }: Site, { action, who, ...place }: Place & { action: Resolution; who: string }) {
    const { ownership, settler, committer, context } = peers.parts;
    const name = partitionName(place);
    const holding = ownership.holdings.get(name);
    if (holding === undefined || peers.findOwner(name) !== "here")
      throw new LogError("unreachable", `${name} has no owner for now: try again`);
    const why = resolve(holding.ledger, settler, place.offset, action, who);
    if (why !== undefined)
      throw new LogError("refused", `offset ${place.offset} of ${name} cannot be resolved: ${why}`);
    context.wake();
    if (action === "skip" && !(await committer.confirm(holding, place.offset, MAX_COMMIT_WAIT_MS))) {
      throw new LogError("unreachable", "Kafka has not confirmed the skip: try again");
    }
  },
};

type Calls = typeof CALLS;
type CallName = keyof Calls;
type Argument<Name extends CallName> = Parameters<Calls[Name]>[1];
type Result<Name extends CallName> = Awaited<ReturnType<Calls[Name]>>;

const USUAL_MS = 3000;
const PATIENCE_MS: Partial<Record<CallName, number>> = {
  seek: MAX_COMMIT_WAIT_MS + USUAL_MS,
  resolve: MAX_COMMIT_WAIT_MS + USUAL_MS,
  deadLetters: MAX_HANDLING_MS * 3,
};

export async function answerCall(site: Site, name: string, body: unknown): Promise<unknown> {
  if (!Object.hasOwn(CALLS, name)) throw new LogError("refused", "that replica runs a release that lacks this call");
  return (CALLS[name as CallName] as (site: Site, body: unknown) => unknown)(site, body);
}

/** Asks one peer, or with none this replica. */
export function ask<Name extends CallName>(
  site: Site,
  peer: Peer | undefined,
  name: Name,
  body: Argument<Name>,
): Promise<Result<Name>> {
  return (peer?.call(name, body, PATIENCE_MS[name] ?? USUAL_MS) ?? answerCall(site, name, body)) as Promise<
    Result<Name>
  >;
}

export interface Reply<T> {
  readonly address: string;
  readonly partitions: readonly string[];
  readonly answer: T | LogError;
}

/** Asks this replica and all the others at once. One that fails gives its error in place of an answer. */
export function askAll<Name extends CallName>(
  site: Site,
  name: Name,
  body: Argument<Name>,
): Promise<Reply<Result<Name>>[]> {
  const { parts, borrowers } = site.peers;
  return Promise.all(
    [undefined, ...[...borrowers.values()].map(({ peer }) => peer)].map(async (peer) => ({
      address: peer?.member.address ?? parts.context.identity.address,
      partitions: peer?.member.partitions.map(partitionName) ?? parts.ownership.assignedNames,
      answer: await ask(site, peer, name, body).catch(asLogError),
    })),
  );
}

/** The items of all the answers that came. */
export function gathered<T>(replies: readonly Reply<readonly T[]>[]): T[] {
  return replies.flatMap(({ answer }) => (answer instanceof LogError ? [] : answer));
}

/** Why a partition is in none of the answers. */
export function whyMissing(replies: readonly Reply<unknown>[], partition: string): LogError | undefined {
  const answer = replies.find(
    (reply) => reply.answer instanceof LogError && reply.partitions.includes(partition),
  )?.answer;
  return answer instanceof LogError ? answer : undefined;
}
