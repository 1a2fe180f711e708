import type { ControlTopic } from "../cluster/control/control-topic.js";
import type { Peer } from "../cluster/links/peer.js";
import type { QueuePeers } from "../cluster/queue-peers.js";
import { partitionName } from "../core/partition-id.js";
import { asLogError, LogError } from "../log/log-error.js";
import {
  MAX_COMMIT_WAIT_MS,
  type MessageQuery,
  type QueueRunner,
  type ResolveRequest,
  type SeekRequest,
} from "../queue/index.js";
import { type DeadLetterStore, type Handling, MAX_HANDLING_MS } from "./dead-letter-store.js";

/** One queue on this replica, with what operators' calls need beside it. */
export interface Site {
  readonly runner: QueueRunner<QueuePeers>;
  readonly control: ControlTopic;
  readonly deadLetters: DeadLetterStore;
}

const MAX_RECORD_MS = 2500;

/** What any replica can ask of each replica of a queue. Arguments and answers travel as JSON. */
const CALLS = {
  figures: ({ runner }: Site, _: undefined) => runner.status.figures(),
  diagnose: ({ runner }: Site, _: undefined) => runner.status.diagnose(),
  messages: ({ runner }: Site, query: MessageQuery) => runner.status.messages(query),
  workers: ({ runner }: Site, _: undefined) => runner.status.workers(),
  seek: ({ runner }: Site, request: SeekRequest) => runner.seek(request),
  deadLetters: ({ deadLetters }: Site, handling: Handling) => deadLetters.handle(handling),
  /** Something has been stored that every replica should know of now. */
  async catchUp({ runner, control }: Site, _: undefined) {
    runner.topics.hurry();
    await control.sync();
    if (!(await runner.recordControlUse(MAX_RECORD_MS)))
      runner.context.logger.warn(
        "the commits do not say yet that the control topic is in use, which a pause needs to outlast a loss of ACLs",
      );
  },
  async resolve({ runner }: Site, request: ResolveRequest) {
    const name = partitionName(request);
    if (runner.peers.findOwner(name) !== "here")
      throw new LogError("unreachable", `${name} has no owner for now: try again`);
    await runner.resolve(request);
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
  const { context, peers, status } = site.runner;
  return Promise.all(
    [undefined, ...peers.all].map(async (peer) => ({
      address: peer?.member.address ?? context.identity.address,
      partitions: peer?.member.partitions.map(partitionName) ?? status.assignedNames,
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
