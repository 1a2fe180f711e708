import { z } from "zod";
import { RISKS, type Risk } from "../../core/lease/hold.js";
import type { SortedGrants } from "../../core/lease/lease.js";
import type { Limit } from "../../core/scheduling/permit-pool.js";
import { HUNGERS } from "../../core/scheduling/scheduler.js";
import type { Share } from "../../core/scheduling/share.js";
import type { Idle } from "../../queue/index.js";

// For each queue, every replica keeps a link to every other. The one that dials is the borrower: it
// has workers' streams, and asks. The one that answers is the lender: it owns partitions. Replicas
// of different releases meet in a rolling upgrade, so fields and kinds are only ever added, and
// unknown ones are ignored.

const count = z.number().int().min(0);
const worker = z.object({
  stream: count,
  workerId: z.string(),
  leaseMs: count,
  /** `leaseMs` is only the queue's `lease`, of which the owner may know a newer one. */
  isDefaultLease: z.boolean().optional(),
  releaseOnDisconnect: z.boolean(),
  /** The borrower takes runs, and spans in the news of their ends. */
  takesRuns: z.boolean().optional(),
});

export const askSchema = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("hello"), queue: z.string(), from: z.string(), to: z.string() }),
  /** With the room that its streams have left. */
  z.object({
    kind: z.literal("ping"),
    workers: count,
    hunger: z.enum(HUNGERS).optional().catch(undefined),
    roomBytes: z.number().optional(),
  }),
  /**
   * Credit for one answer. `empty`: the stream holds nothing. `wants`: plain messages, or only those that are set aside,
   * up to a risk. `alone` says "last-attempt" to a release that does not read `wants`.
   */
  worker.extend({
    kind: z.literal("take"),
    count,
    bytes: z.number(),
    empty: z.boolean(),
    alone: z.boolean(),
    wants: z
      .enum(["plain", ...RISKS])
      .optional()
      .catch(undefined),
  }),
  /** Asks to be told when these leases end. */
  worker.extend({ kind: z.literal("claim"), leaseIds: z.array(z.string()), closed: z.boolean() }),
  /** With `followed`, the borrower still wants to hear of the stream's leases. */
  z.object({ kind: z.literal("close"), stream: count, workerLeft: z.boolean(), followed: z.boolean() }),
  z.object({
    kind: z.literal("permits"),
    generation: z.number(),
    stable: z.boolean(),
    holding: count,
    wanted: count,
    received: count,
    /** The last share that has reached it, or zeros. A release that leaves it out stands still without the keeper. */
    share: z.object({ rateLimit: z.number().min(0), maxInFlight: count }).optional(),
  }),
  z.object({ kind: z.literal("call"), id: count, name: z.string(), body: z.unknown().optional() }),
]);

export type Ask = z.output<typeof askSchema>;
export type AskOf<Kind extends Ask["kind"]> = Extract<Ask, { kind: Kind }>;

export interface Supply {
  /** For a release that knows of nothing set aside: all messages but last attempts, and those. */
  readonly ready: number;
  readonly isolated: number;
  /** Streams that the lender has itself. */
  readonly workers: number;
  readonly idle?: Idle | undefined;
  /** Whether the lender reads spans in a settlement. */
  readonly takesSpans?: boolean;
  readonly plain?: number;
  readonly setAside?: readonly {
    readonly bytes: number;
    readonly risk: Risk;
    readonly count: number;
    readonly waitedMs: number;
  }[];
}

export type Answer =
  | ({ readonly kind: "supply" } & Supply)
  /** Answers a take with the frame's next `count` leases, and its next `runCount` runs. */
  | {
      readonly kind: "given";
      readonly stream: number;
      readonly count: number;
      readonly runCount?: number;
      /** The size of a message that did not fit, or 0. */
      readonly neededBytes: number;
      /** By index, for the leases that have one. */
      readonly risks?: [index: number, risk: Risk][] | undefined;
      readonly lackedPermits?: boolean;
    }
  /** News of a stream's leases. */
  | {
      readonly kind: "ended";
      readonly stream: number;
      readonly settled: string[];
      readonly lost: string[];
      /** The lender does not own their partition, so they must be claimed again. */
      readonly moved: string[];
      /** Those of `lost` that ended through no fault of their worker. */
      readonly unexpired?: string[];
      /** For leases that were claimed. */
      readonly weights?: [leaseId: string, bytes: number, risk: Risk][];
      /** Its worker has extended one. */
      extended?: boolean;
    }
  | {
      readonly kind: "permits";
      readonly count: number;
      readonly binding?: Limit | undefined;
      readonly share?: Share | undefined;
    }
  | {
      readonly kind: "reply";
      readonly id: number;
      readonly body?: unknown;
      readonly error?: { readonly kind: string; readonly message: string };
    };

export type AnswerOf<Kind extends Answer["kind"]> = Extract<Answer, { kind: Kind }>;

export interface Frame extends SortedGrants {
  readonly items: readonly unknown[];
}

/** One end of a link. Frames arrive in order, or the link closes. */
export interface Wire {
  send(frame: Frame): void;
  close(why: string): void;
}

export interface WireListener {
  frame(frame: Frame): void;
  /** Called once, whichever end closed it, and never from within `close` or `dial`. */
  closed(why: string): void;
}

export type Dial = (address: string, listener: WireListener) => Wire;

/** Both ends speak at least this often. */
export const PING_MS = 1000;
/** Silence for this long closes a link, and gives back the credit that was out on it. */
export const SILENCE_MS = 4000;
