import { CHECKS, type Check, type Finding, isFault, type Status } from "../../doctor/finding.js";
import { ADMIN_FILE, SOME_USER } from "../../doctor/kafka-tools.js";
import { counted } from "../../doctor/wording.js";
import { printable } from "../terminal.js";

const TITLES: Record<Check, string> = {
  reach: "Reach",
  tls: "TLS",
  "sign-in": "Sign-in",
  advertised: "Advertised addresses",
  versions: "Versions",
  settings: "Settings and groups",
  acls: "ACLs",
  replication: "Replication",
  retention: "Topics and retention",
};
/** The worst first. A problem is in capitals, so that it stands out with no colour. */
const LABELS: Record<Status, string> = { problem: "PROBLEM", warning: "warning", unchecked: "unchecked", ok: "ok" };
const INDENT = " ".repeat(13);
const WIDTH = 120;
/** Of the subjects, and of the commands, of one kind of finding. */
const MAX_SHOWN = 5;

/** One line, with each finding on its own. Its escapes are JSON's too. */
export function jsonReport(findings: readonly Finding[]): string {
  const counts = Object.fromEntries(
    statuses().map((status) => [status, findings.filter((each) => each.status === status).length]),
  );
  return printable(JSON.stringify({ counts, findings }));
}

/** Findings that differ only in their subjects are shown as one, so the length does not grow with the queues. */
export function textReport(findings: readonly Finding[], all: boolean): string {
  const kinds = [
    ...groupBy(findings, (each) =>
      JSON.stringify([each.check, each.status, each.message, isFault(each) && each.cure]),
    ).values(),
  ];
  const most = all ? Infinity : MAX_SHOWN;
  const sections = CHECKS.flatMap((check) => [
    TITLES[check],
    ...statuses().flatMap((status) =>
      kinds
        .filter(([first]) => first.check === check && first.status === status)
        .flatMap((kind) => describe(kind, most)),
    ),
  ]);
  const count = (status: Status): number => kinds.filter(([first]) => first.status === status).length;
  const summary = `${counted(count("problem"), "problem")}, ${counted(count("warning"), "warning")}, ${count("unchecked")} unchecked. Nothing was changed.`;
  return [...sections, "", ...footnotes(findings), summary].map(printable).join("\n");
}

function statuses(): Status[] {
  return Object.keys(LABELS) as Status[];
}

function describe(kind: readonly [Finding, ...Finding[]], most: number): string[] {
  const [first] = kind;
  const [opening = "", ...rest] = wrap(first.message);
  const lines = [...rest, ...describeSubjects(kind, most)];
  if (isFault(first)) {
    const commands = [...new Set(kind.flatMap((each) => (isFault(each) ? each.commands : [])))];
    lines.push(...wrap(`Cure: ${first.cure}`), ...commands.slice(0, most).map((command) => `  ${command}`));
    if (commands.length > most)
      lines.push(`  # and ${counted(commands.length - most, "more command")}, which --all shows`);
  }
  return [`  ${LABELS[first.status]}`.padEnd(INDENT.length) + opening, ...lines.map((line) => INDENT + line)];
}

/** Subjects that have the same detail share a line. */
function describeSubjects(kind: readonly Finding[], most: number): string[] {
  const byDetail = [...groupBy(kind, ({ detail }) => detail ?? "")];
  const lines = byDetail.slice(0, most).flatMap(([detail, some]) => {
    const subjects = [...new Set(some.flatMap(({ subject }) => subject ?? []))];
    const more = subjects.length > most ? ` and ${(subjects.length - most).toLocaleString("en-US")} more` : "";
    const text = [subjects.slice(0, most).join(", ") + more, detail].filter(Boolean).join(": ");
    return text === "" ? [] : wrap(text).map((line, index) => `${index === 0 ? "-" : " "} ${line}`);
  });
  const left = byDetail.slice(most).reduce((sum, [, some]) => sum + some.length, 0);
  return left === 0 ? lines : [...lines, `- and ${left.toLocaleString("en-US")} more`];
}

function footnotes(findings: readonly Finding[]): string[] {
  const mentions = (word: string): boolean =>
    findings.some((each) => isFault(each) && each.commands.some((command) => command.includes(word)));
  return [
    ...(mentions(ADMIN_FILE)
      ? [`${ADMIN_FILE} stands for a client file with the credentials of someone who may change the cluster.`]
      : []),
    ...(mentions(SOME_USER)
      ? [`${SOME_USER} stands for the name that the brokers know this user by. Their authorizer log has it.`]
      : []),
  ];
}

/** Breaks only at spaces. Commands are never wrapped, so that they can be pasted. */
function wrap(text: string): string[] {
  const lines: string[] = [];
  for (const word of text.split(" ")) {
    const last = lines.at(-1);
    if (last === undefined || INDENT.length + last.length + word.length + 3 > WIDTH) lines.push(word);
    else lines[lines.length - 1] = `${last} ${word}`;
  }
  return lines;
}

function groupBy<T>(items: readonly T[], keyOf: (item: T) => string): Map<string, [T, ...T[]]> {
  const groups = new Map<string, [T, ...T[]]>();
  for (const item of items) if (groups.get(keyOf(item))?.push(item) === undefined) groups.set(keyOf(item), [item]);
  return groups;
}
