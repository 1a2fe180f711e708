import type { Release } from "../test/support/release.js";
import type { Contender } from "./contenders.js";
import type { Rig } from "./rig.js";

export interface Case {
  readonly title: string;
  /** Ratios are taken against the first. `against` is the commit that `--against` names. */
  contenders(rig: Rig, against?: Release): Promise<Record<string, Contender>>;
  /** For a contender whose ratios are not against the first, those that they are against. */
  readonly bases?: Readonly<Record<string, readonly string[]>>;
  /** The figures that get a ratio. Default: rates and times. */
  readonly compared?: readonly string[];
  /** The rate that the jobs' own length allows. */
  readonly limit?: number;
  /** For runs that are long or vary little: one round, with no warm-up. */
  readonly once?: boolean;
}
