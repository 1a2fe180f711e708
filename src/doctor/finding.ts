/** In the order in which they are shown. */
export const CHECKS = [
  "reach",
  "tls",
  "sign-in",
  "advertised",
  "versions",
  "settings",
  "acls",
  "replication",
  "retention",
] as const;

export type Check = (typeof CHECKS)[number];

/** All that differs between findings of one kind, so that a report can show a thousand of them as one. */
export interface About {
  /** An address, a topic, a group or a setting. */
  readonly subject?: string | undefined;
  readonly queue?: string | undefined;
  /** The figures, or Kafka's own words. */
  readonly detail?: string | undefined;
}

interface Statement extends About {
  readonly check: Check;
  /** Whole sentences, which name no subject. */
  readonly message: string;
}

export interface Fault extends Statement {
  /** A problem stops a queue or loses data. A warning costs a feature, or is a risk. */
  readonly status: "warning" | "problem";
  readonly cure: string;
  /** For a shell. */
  readonly commands: readonly string[];
}

export type Finding = Fault | (Statement & { readonly status: "ok" | "unchecked" });

export type Status = Finding["status"];

type Remark = (about: About, message: string) => Finding;
type Complaint = (about: About, message: string, cure: string, ...commands: string[]) => Fault;

/** Makes the findings of one check. */
export function findingsOf(check: Check): Record<"ok" | "unchecked", Remark> & Record<Fault["status"], Complaint> {
  const remark =
    (status: "ok" | "unchecked"): Remark =>
    (about, message) => ({ check, status, message, ...about });
  const complaint =
    (status: Fault["status"]): Complaint =>
    (about, message, cure, ...commands) => ({ check, status, message, ...about, cure, commands });
  return {
    ok: remark("ok"),
    unchecked: remark("unchecked"),
    warning: complaint("warning"),
    problem: complaint("problem"),
  };
}

export function isFault(finding: Finding): finding is Fault {
  return finding.status === "warning" || finding.status === "problem";
}
