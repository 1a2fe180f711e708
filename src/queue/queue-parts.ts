import type { Dispatcher } from "../core/scheduling/dispatcher.js";
import type { Settler } from "../core/scheduling/settler.js";
import type { Group } from "../log/log.js";
import type { DeadLetterWriter } from "./dead-letters/dead-letter-writer.js";
import type { Committer } from "./ownership/committer.js";
import type { KnownCommits } from "./ownership/known-commits.js";
import type { Ownership } from "./ownership/ownership.js";
import type { TopicWatch } from "./ownership/topic-watch.js";
import type { Peering } from "./peering.js";
import type { QueueContext } from "./queue-context.js";
import type { Feeder } from "./reading/feeder.js";
import type { Claims } from "./streams/claims.js";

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
