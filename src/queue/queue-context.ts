import type { Board } from "../core/board.js";
import type { Moment } from "../core/partition/snapshot.js";
import type { LogError } from "../log/log-error.js";
import type { Problems } from "../log/problems.js";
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

/** What the parts of one running queue share. */
export interface QueueContext extends Surroundings {
  /** Replaced when an operator changes the queue. */
  settings: QueueSettings;
  readonly board: Board;
  readonly problems: Problems;
  readonly control: ControlAccess;
  /** Asks for another turn of the queue, in which every part looks for work. */
  wake(): void;
}

export function momentOf({ clock }: Surroundings): Moment {
  return { nowMs: clock.nowMs(), wallMs: clock.wallMs() };
}
