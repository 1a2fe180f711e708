import { Counters } from "../core/counters.js";
import type { Moment } from "../core/moment.js";
import type { Clock } from "../log/clock.js";
import type { LogError } from "../log/log-error.js";
import { Problems } from "../log/problems.js";
import type { Surroundings } from "../log/surroundings.js";
import type { QueueSettings } from "./queue-settings.js";

/** What a queue has to know of the topic that holds operators' changes. */
export interface ControlAccess {
  readonly name: string;
  /** Whether it is known to exist, or did a moment ago. */
  readonly isInUse: boolean;
  /** Whether it has ever been found, and read to its end. */
  readonly wasFound: boolean;
  /** Set while ACLs keep this server from knowing what it holds, or whether it exists. */
  readonly denial: LogError | undefined;
  /** Resolves once all that it holds is in force here. Fails with a LogError. */
  sync(): Promise<void>;
}

/** The surroundings of one running queue. It holds none of the queue's parts. */
export interface QueueContext extends Surroundings {
  /** Replaced when an operator changes the queue. */
  readonly settings: QueueSettings;
  readonly counters: Counters;
  readonly problems: Problems;
  readonly control: ControlAccess;
  /** Asks for another turn of the queue, in which every part looks for work. */
  wake(): void;
  /** Restarts the queue from its last commit, after a fault in Sublet itself. Its clock's timers do so when they throw. */
  fail(error: unknown): void;
}

export function createContext(
  surroundings: Surroundings,
  control: ControlAccess,
  { settings, wake, fail }: Pick<QueueContext, "wake" | "fail"> & { settings(): QueueSettings },
): QueueContext {
  const logger = surroundings.logger.child({ queue: settings().name });
  const outer = surroundings.clock;
  const clock: Clock = {
    nowMs: () => outer.nowMs(),
    wallMs: () => outer.wallMs(),
    after: (delayMs, action) => outer.after(delayMs, () => guard({ fail }, action)),
    soon: (action) => outer.soon(() => guard({ fail }, action)),
  };
  return {
    ...surroundings,
    clock,
    logger,
    control,
    wake,
    fail,
    counters: new Counters(),
    problems: new Problems(logger),
    get settings() {
      return settings();
    },
  };
}

/** Lets a task run by itself. If it throws, the queue restarts. */
export function spawn(context: QueueContext, task: Promise<unknown>): void {
  task.catch((error: unknown) => context.fail(error));
}

/** Runs what comes from outside the queue. If it throws, the queue restarts. */
export function guard(context: Pick<QueueContext, "fail">, action: () => void): void {
  try {
    action();
  } catch (error) {
    context.fail(error);
  }
}

export function momentOf({ clock }: Surroundings): Moment {
  return { nowMs: clock.nowMs(), wallMs: clock.wallMs() };
}
