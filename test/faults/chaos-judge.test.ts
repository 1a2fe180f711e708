import { expect, test } from "vitest";
import { judge } from "../chaos/judge.js";
import { type Fault, LEASE_MS, REJECT_ERROR, type Setup, setupOf } from "../chaos/setup.js";
import type { Excuses, Letter, Note, Round } from "../chaos/story.js";
import { range } from "../support/until.js";

// Short stories with one flaw each, to show that a chaos run's checks can fail, and that its excuses are narrow.

type Step = [atMs: number, note: Note];
interface Tale {
  steps: Step[];
  fault?: Fault;
  excuses?: Excuses;
  setup?: Partial<Setup>;
  letters?: Partial<Letter>[];
  /** The messages belong to no round. */
  lasting?: boolean;
}

const PLAIN = { ordering: "none", partitions: 2, maxAttempts: 3, rateLimit: 0, maxInFlight: 0, maxMessages: 60 };
const CRASH = { forgetting: { partitions: [0], fromMs: 1000, untilMs: 1010 } };

/** The first round has offsets 0 to 9 of two partitions. A second, with a clean stop from 30 s on, has offset 10. */
function violationsOf({ steps, fault = "worker killed", excuses = {}, setup, letters = [], lasting }: Tale) {
  const message = (partition: number, offset: number) => ({ partition, offset, key: "k", bytes: 100, poison: true });
  const opened: Step = [0, { kind: "opened", stream: "first", replica: 0, heldIds: [] }];
  const rounds: Round[] = [
    { fault, fromMs: 0, excuses, messages: range(20).map((index) => message(index % 2, index >> 1)) },
    { fault: "clean stop", fromMs: 30_000, excuses: {}, messages: [message(0, 10)] },
  ];
  return judge({
    setup: { ...setupOf(1), ...PLAIN, ...setup } as Setup,
    rounds,
    lasting: lasting ? rounds.flatMap(({ messages }) => messages) : undefined,
    notes: [opened, ...steps].map(([atMs, note]) => ({ atMs, ...note })),
    letters: letters.map((each) => ({ partition: 0, offset: 0, atMs: 900, attempts: 1, error: REJECT_ERROR, ...each })),
  }).violations.join("\n");
}

const lease = (atMs: number, id: string, { stream = "first", ...rest }: Record<string, unknown> = {}): Step => [
  atMs,
  {
    kind: "leased",
    stream: String(stream),
    leases: [{ id, partition: 0, offset: 0, bytes: 100, durationMs: LEASE_MS, ...rest }],
  },
];
const say = (atMs: number, kind: string, id: string, rest = {}) => [atMs, { kind, ids: [id], ...rest }] as Step;
const twice = (atMs: number, place = {}) => [lease(1, "a", place), lease(atMs, "b", place)];
const several = (count: number) => range(count).map((offset) => lease(1 + offset, `id${offset}`, { offset }));
const acked = (answer: string) => [lease(1, "a"), say(2, "acking", "a"), say(3, "acked", "a", { answer })];
const rejected = [lease(1, "a"), say(2, "rejecting", "a"), say(3, "rejected", "a")];
/** A nack for 20 s, 2 ms after the lease. */
const delayed = (atMs = 1) => [
  lease(atMs, "a"),
  say(atMs + 2, "givingBack", "a"),
  say(atMs + 4, "delayed", "a", { delayMs: 20_000 }),
];
/** An ack of another message that waits for its commit. */
const stored = (sentAtMs: number, answeredAtMs: number, partition = 0) => [
  lease(1, "other", { partition, offset: 1 }),
  say(sentAtMs, "acking", "other"),
  say(answeredAtMs, "acked", "other", { answer: "committed" }),
];
const EARLY = "before its delay was over";
const early = (steps: Step[]): Tale => ({ excuses: CRASH, steps: [...delayed(), ...steps, lease(9000, "b")] });
const lasting = (tale: Tale): Tale => ({
  ...tale,
  lasting: true,
  steps: [[0, { kind: "commits", offsets: [0, 0], spilled: true }], ...tale.steps],
});

test.each<[string, Tale, string]>([
  ["a repeat in a clean stop, even after the lease", { fault: "clean stop", steps: twice(20_000) }, "was repeated"],
  ["a repeat within a lease", { steps: twice(2000) }, "before its lease had run out"],
  [
    "a repeat within an extension",
    { steps: [...twice(7000), say(3500, "extending", "a"), say(3510, "extended", "a")] },
    "before its lease had run out",
  ],
  ["a repeat where the dead replica was not the owner", { excuses: CRASH, steps: twice(2000, { partition: 1 }) }, "P3"],
  ["a repeat before the crash", { excuses: CRASH, steps: twice(500) }, "P3"],
  ["a repeat of a lease from after the crash", { excuses: CRASH, steps: [lease(5000, "a"), lease(5100, "b")] }, "P3"],
  ["a repeat in the round after a crash", { excuses: CRASH, steps: twice(2000, { offset: 10 }) }, "round 2"],
  [
    "a repeat of a committed ack in a crash",
    { excuses: CRASH, steps: [...acked("committed"), lease(5000, "b")] },
    "P2",
  ],
  ["a commit that passes an open message", { steps: [[1, { kind: "commits", offsets: [1, 0] }]] }, "P1"],
  ["a key out of order", { setup: { ordering: "key" }, steps: several(2) }, "of the same key"],
  ["a changed message", { steps: [lease(1, "a", { bytes: 99 })] }, "P7"],
  ["too many bytes on a stream", { setup: { maxBytes: 150 as never }, steps: several(2) }, "150 bytes"],
  [
    "too many leases with those that a stream brought along",
    {
      setup: { maxMessages: 5 },
      steps: [
        ...several(5),
        [10, { kind: "opened", stream: "next", replica: 1, heldIds: range(5).map((offset) => `id${offset}`) }],
        lease(11, "b", { stream: "next", offset: 5 }),
      ],
    },
    "asked for 5 holds 6",
  ],
  ["too many leases in flight", { setup: { maxInFlight: 8 }, steps: several(9) }, "maxInFlight"],
  ["leases that come too fast", { setup: { rateLimit: 1 as never }, steps: several(5) }, "rateLimit"],
  ["an attempt after a reject", { steps: [...rejected, lease(20_000, "b")], letters: [{}] }, "after its reject"],
  ["a reject with no dead letter", { steps: rejected }, "has no dead letter"],
  ["a dead letter that has lost its error", { steps: rejected, letters: [{ error: "" }] }, "with no cause"],
  ["a second dead letter", { steps: rejected, letters: [{}, { atMs: 5000 }] }, "has 2 dead letters"],
  ["a delay cut short", { steps: [...delayed(), lease(19_000, "b")] }, EARLY],
  ["a committed delay cut short by a crash", early(stored(10, 20)), EARLY],
  ["a delay from after a crash cut short", { excuses: CRASH, steps: [...delayed(5000), lease(9000, "b")] }, EARLY],
  [
    "a lasting message's delay cut short in a later round",
    lasting({ excuses: CRASH, steps: [...delayed(25_000), lease(31_000, "b")] }),
    "round 2 (clean stop): 0/0 went out 14002 ms before",
  ],
  [
    "a lasting message's committed ack undone in a later round",
    lasting({ excuses: CRASH, steps: [...acked("committed"), lease(31_000, "b")] }),
    "round 2 (clean stop): P2",
  ],
  [
    "a lasting message repeated in a clean stop",
    lasting({ steps: [lease(31_000, "a"), lease(40_000, "b")] }),
    "no worker had asked for",
  ],
  [
    "a partition that never spilled",
    { lasting: true, steps: [[1, { kind: "commits", offsets: [0, 0], spilled: false }]] },
    "sublet2:",
  ],
])("the judge finds %s", (_, tale, violation) => expect(violationsOf(tale)).toContain(violation));

test.each<[string, Tale]>([
  ["a retry in a clean stop", { fault: "clean stop", steps: [...twice(20), say(10, "givingBack", "a")] }],
  ["a repeat after a dead worker's lease has run out", { steps: twice(LEASE_MS + 1) }],
  ["a repeat of a dead replica's lease", { excuses: CRASH, steps: twice(2000) }],
  ["a repeat of a dead replica's uncommitted ack", { excuses: CRASH, steps: [...acked("taken"), lease(5000, "b")] }],
  ["a dead replica's dead letter written again", { excuses: CRASH, steps: rejected, letters: [{}, { atMs: 5000 }] }],
  ["a message that comes when it is due", { steps: [...delayed(), lease(20_003, "b")] }],
  ["the loss in a crash of a delay that no commit followed", early([])],
  ["the same, where the commit may be older than the nack", early(stored(4, 20))],
  ["the same, where the commit may be the next owner's", early(stored(10, 8000))],
  ["the same, where the commit is another partition's", early(stored(10, 20, 1))],
  [
    "a stale nack to change nothing",
    { steps: [...delayed().slice(0, 2), say(7000, "delayed", "a", { delayMs: 20_000 }), lease(7100, "b")] },
  ],
  [
    "a lasting message's repeat, in a clean stop, of a lease from the round before",
    lasting({ steps: [lease(25_000, "a"), lease(31_001, "b")] }),
  ],
])("the judge allows %s", (_, tale) => expect(violationsOf(tale)).toBe(""));
