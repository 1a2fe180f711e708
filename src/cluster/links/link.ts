import { z } from "zod";
import type { Lease } from "../../core/lease/lease.js";
import type { Limit } from "../../core/scheduling/permit-pool.js";
import type { Idle } from "../../queue/status/idle.js";

// For each queue, every replica keeps a link to every other. The one that dials is the borrower: it
// has workers' streams, and asks. The one that answers is the lender: it owns partitions. Replicas
// of different releases meet in a rolling upgrade, so fields and kinds are only ever added, and
// unknown ones are ignored.

const count = z.number().int().min(0);
const worker = z.object({ stream: count, workerId: z.string(), leaseMs: count, releaseOnDisconnect: z.boolean() });

export const askSchema = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("hello"), queue: z.string(), from: z.string(), to: z.string() }),
  z.object({ kind: z.literal("ping"), workers: count }),
  /** Credit for one answer. `empty`: the stream holds nothing. `alone`: only a message that must run alone will do. */
  worker.extend({ kind: z.literal("take"), count, bytes: z.number(), empty: z.boolean(), alone: z.boolean() }),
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
  }),
  z.object({ kind: z.literal("call"), id: count, name: z.string(), body: z.unknown().optional() }),
]);

export type Ask = z.output<typeof askSchema>;
export type AskOf<Kind extends Ask["kind"]> = Extract<Ask, { kind: Kind }>;

export interface Supply {
  /** Messages that a take would get now, and those that wait for an empty stream. */
  readonly ready: number;
  readonly isolated: number;
  /** Streams that the lender has itself. */
  readonly workers: number;
  readonly idle?: Idle | undefined;
}

export type Answer =
  | ({ readonly kind: "supply" } & Supply)
  /** Answers a take with the frame's next `count` leases. `neededBytes`: the message after them did not fit. */
  | { readonly kind: "given"; readonly stream: number; readonly count: number; readonly neededBytes: number }
  /** `moved`: the lender does not own their partition, so they must be claimed again. */
  | {
      readonly kind: "ended";
      readonly stream: number;
      readonly settled: string[];
      readonly lost: string[];
      readonly moved: string[];
    }
  | { readonly kind: "permits"; readonly count: number; readonly binding?: Limit | undefined }
  | {
      readonly kind: "reply";
      readonly id: number;
      readonly body?: unknown;
      readonly error?: { readonly kind: string; readonly message: string };
    };

export interface Frame {
  readonly items: readonly unknown[];
  readonly leases: readonly Lease[];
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
