import { decodeCheckpoint } from "../../core/checkpoint/checkpoint.js";
import type { Commit } from "../../log/log.js";
import { LogError } from "../../log/log-error.js";
import { MIN_ABSENCE_MS } from "../../log/surroundings.js";
import type { QueueContext } from "../queue-context.js";

/**
 * Keeps a queue from serving while it may be paused in a control topic that has not been read. Kafka tells a user
 * who may not see that topic nothing of whether it exists, so only the queue's commits can say that it does.
 */
export class ControlGate {
  /** Undefined unless commits have been read while the control topic is hidden. True stays, even if they then vanish. */
  needsControl: boolean | undefined;
  private absentSinceMs: number | undefined;
  private toldAbsence = false;

  constructor(private readonly context: QueueContext) {}

  /** Throws a LogError if the queue must wait. */
  async check(commits: readonly Commit[]): Promise<void> {
    const { control, log, logger, settings, clock } = this.context;
    if (control.denial === undefined && !control.wasFound && commits.some((commit) => markOf(commit) === true)) {
      await control.sync();
      this.absentSinceMs ??= clock.nowMs();
      if (!control.wasFound && clock.nowMs() < this.absentSinceMs + MIN_ABSENCE_MS)
        throw new LogError("unreachable", `topic "${control.name}" was in use, and is being looked for`);
      if (!control.wasFound && !this.toldAbsence) {
        this.toldAbsence = true;
        logger.warn(
          `the queue's commits say that topic "${control.name}" was in use, but it does not exist, so pauses and changes made through the API are gone`,
        );
      }
    }
    const { denial } = control;
    if (denial === undefined) {
      this.needsControl = undefined;
      return;
    }
    // The API may have given the queue other topics than the file does.
    this.needsControl ??= newestMark(await log.listCommits(settings.group));
    this.needsControl ||= commits.some((commit) => markOf(commit) !== false);
    if (!this.needsControl) return;
    const why = "the queue waits, because its commits say that it may be paused or changed in the control topic";
    throw new LogError("denied", `${why}. ${denial.message}`, { acl: denial.acl });
  }
}

/** Whether the control topic was in use. Undefined from a release that does not say, and that needs the topic's ACL. */
function markOf({ metadata }: Commit): boolean | undefined {
  const decoded = decodeCheckpoint(metadata);
  if (decoded.kind === "checkpoint") return decoded.checkpoint.trailer?.controlInUse;
  return /^sublet\d+:/.test(metadata) ? undefined : false;
}

/** No one rewrites the commits of a topic that the queue has stopped reading, so older ones may be out of date. */
function newestMark(commits: readonly Commit[]): boolean {
  const checkpoints = commits
    .map(({ metadata }) => decodeCheckpoint(metadata))
    .flatMap((decoded) => (decoded.kind === "checkpoint" ? [decoded.checkpoint] : []));
  return checkpoints.sort((a, b) => b.writtenAtMs - a.writtenAtMs)[0]?.trailer?.controlInUse ?? false;
}
