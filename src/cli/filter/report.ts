import { counted } from "../admin/output.js";
import { printable } from "../terminal.js";
import type { Outcome, Trial, Trials } from "./trial.js";

const MAX_EXAMPLES = 3;
const MAX_CAUSES = 10;
const MAX_PROBLEMS = 10;
const GUARD_ADVICE =
  'To skip a message that lacks something, test for it first: has(value.field), or "name" in headers.';

type Example = Trial["where"] & Pick<Trial, "key" | "value">;

/** Also the form of `--json`. */
export interface Report extends Readonly<Record<Outcome, number>> {
  readonly filter: string;
  readonly tested: number;
  readonly examples: { readonly matched: readonly Example[]; readonly skipped: readonly Example[] };
  /** The commonest first. */
  readonly causes: readonly { readonly cause: string; readonly count: number; readonly examples: readonly Example[] }[];
  readonly problems: readonly string[];
}

export function summarize(filter: string, { trials, problems }: Trials): Report {
  const having = (outcome: Outcome): Trial[] => trials.filter((trial) => trial.outcome === outcome);
  const [matched, skipped, deadLettered] = [having("matched"), having("skipped"), having("deadLettered")];
  const byCause = new Map<string, Trial[]>();
  for (const trial of deadLettered) {
    const cause = trial.cause ?? "";
    if (byCause.get(cause)?.push(trial) === undefined) byCause.set(cause, [trial]);
  }
  return {
    filter,
    tested: trials.length,
    matched: matched.length,
    skipped: skipped.length,
    deadLettered: deadLettered.length,
    examples: { matched: examplesOf(matched), skipped: examplesOf(skipped) },
    causes: [...byCause]
      .sort(([, a], [, b]) => b.length - a.length)
      .slice(0, MAX_CAUSES)
      .map(([cause, alike]) => ({ cause, count: alike.length, examples: examplesOf(alike) })),
    problems: problems.slice(0, MAX_PROBLEMS),
  };
}

function examplesOf(trials: readonly Trial[]): Example[] {
  return trials.slice(0, MAX_EXAMPLES).map(({ where, key, value }) => ({ ...where, key, value }));
}

/** Safe to print in a terminal. */
export function describeReport(report: Report): string {
  const { tested, matched, skipped, deadLettered, examples, causes, problems } = report;
  const count = (number: number, label: string): string =>
    `  ${String(number).padStart(String(tested).length)} ${label}`;
  const section = (title: string, shown: readonly Example[]): string[] =>
    shown.length === 0 ? [] : ["", title, ...shown.map(describeExample)];
  const note = (applies: boolean, text: string): string[] => (applies ? ["", text] : []);
  const otherCauses = causes.reduce((left, cause) => left - cause.count, deadLettered);
  return [
    `Filter: ${report.filter}`,
    `Tried on ${counted(tested, "message")}:`,
    count(matched, "matched"),
    count(skipped, "skipped"),
    count(deadLettered, "would be dead-lettered"),
    ...section("Matched, such as:", examples.matched),
    ...section("Skipped, such as:", examples.skipped),
    ...causes.flatMap((each) => section(`${each.count} would be dead-lettered: ${each.cause}`, each.examples)),
    ...note(otherCauses > 0, `${otherCauses} would be dead-lettered for other causes.`),
    ...note(
      causes.some(({ cause }) => cause.startsWith("field not found")),
      GUARD_ADVICE,
    ),
    ...note(matched === 0, "Nothing matched, so workers would get none of these messages."),
    ...note(problems.length > 0, "The test is not complete:"),
    ...problems.map((problem) => `  ${problem}`),
  ]
    .map(printable)
    .join("\n");
}

function describeExample(example: Example): string {
  const where =
    "line" in example ? `line ${example.line}` : `${example.topic}-${example.partition} offset ${example.offset}`;
  return `  ${where}${example.key === null ? "" : `, key ${example.key}`}: ${example.value ?? "(null)"}`;
}
