// The front door of a running queue. No other folder imports anything else from this one.

export { type DeadLetter, fromDeadLetter } from "./dead-letters/dead-letter.js";
export { MAX_COMMIT_WAIT_MS } from "./ownership/committer.js";
export type { ResolveRequest } from "./ownership/owner-actions.js";
export type { Moved, SeekRequest, SeekTarget } from "./ownership/seek.js";
export { MAX_MISSING_MS } from "./ownership/topic-watch.js";
export type { LocalQueue, Peering } from "./peering.js";
export { type ControlAccess, guard, type QueueContext, spawn } from "./queue-context.js";
export { QueueRunner } from "./queue-runner.js";
export type { QueueSettings } from "./queue-settings.js";
export { Budget } from "./reading/budget.js";
export type { CopyIndex } from "./spilling/copy-index.js";
export type { SeenRecord } from "./spilling/state-follower.js";
export { StateTopic } from "./spilling/state-topic.js";
export { CAUSES, type Cause, type Diagnosis, type Finding, findingOf } from "./status/diagnosis.js";
export { countWaiting, type HeldFigures, type ReplicaFigures } from "./status/figures.js";
export type { Health } from "./status/health.js";
export { type Idle, type IdleCause, idleFromError } from "./status/idle.js";
export type { MessageQuery } from "./status/status.js";
export type { Threat } from "./status/threat.js";
export type { Pull } from "./streams/pull.js";
