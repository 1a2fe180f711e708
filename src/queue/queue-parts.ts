import type { Dispatcher } from "../core/dispatcher.js";
import type { Settler } from "../core/settler.js";
import type { Claims } from "./claims.js";
import type { Committer } from "./committer.js";
import type { DeadLetterWriter } from "./dead-letter-writer.js";
import type { Feeder } from "./feeder.js";
import type { KnownCommits } from "./known-commits.js";
import type { Group } from "./log.js";
import type { Ownership } from "./ownership.js";
import type { Peering } from "./peering.js";
import type { QueueContext } from "./queue-context.js";
import type { TopicWatch } from "./topic-watch.js";

/** The working parts of one queue, for the code that acts on it or reports on it. */
export interface QueueParts {
  readonly context: QueueContext;
  readonly watch: TopicWatch;
  readonly knownCommits: KnownCommits;
  readonly group: Group;
  readonly dispatcher: Dispatcher;
  readonly settler: Settler;
  readonly committer: Committer;
  readonly ownership: Ownership;
  readonly claims: Claims;
  readonly peering: Peering;
  readonly feeder: Feeder;
  readonly deadLetters: DeadLetterWriter;
}
