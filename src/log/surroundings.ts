import type { Logger } from "pino";
import type { Backoff, Random } from "../core/policy.js";
import type { Clock } from "./clock.js";
import type { Identity, Log } from "./log.js";

/** Everything outside itself that a queue touches. A simulation replaces all of it. */
export interface Surroundings {
  readonly log: Log;
  readonly clock: Clock;
  readonly random: Random;
  readonly logger: Logger;
  readonly identity: Identity;
  /** For the topics that Sublet makes. Default: that of their sources. */
  readonly replicationFactor?: number | undefined;
}

/** Between tries of anything that Kafka failed to do. */
export const KAFKA_BACKOFF: Backoff = { initialMs: 50, maxMs: 2000, multiplier: 2 };

/** A broker that has just started says for a moment that no topic exists. */
export const MIN_ABSENCE_MS = 5000;
