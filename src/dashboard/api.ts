// The parts of sublet.v1.AdminService that the page uses, in their JSON form: 64-bit numbers are
// strings, bytes are base64, and durations are like "1.5s".

export interface Queue {
  readonly name: string;
  readonly topics: readonly string[];
  readonly group: string;
  readonly ready: boolean;
  readonly paused: boolean;
  readonly workers: number;
  readonly problems: readonly string[];
}

export interface Place {
  readonly topic: string;
  readonly partition: number;
}

export type PartitionLag = Place &
  Readonly<
    Record<
      | "committedOffset"
      | "endOffset"
      | "lag"
      | "backlog"
      | "ready"
      | "leased"
      | "delayed"
      | "scheduled"
      | "parked"
      | "oldestAge",
      string
    >
  > & { readonly nextScheduled?: string };

export interface Lag {
  readonly partitions: readonly PartitionLag[];
  readonly totalLag: string;
  readonly totalBacklog: string;
}

export interface Finding {
  readonly cause: string;
  readonly advice: string;
}

export interface Blocker {
  readonly offset: string;
  readonly state: string;
  readonly attempts: number;
  readonly workerId: string;
  readonly lastError: string;
}

export interface Explanation extends Finding {
  readonly partitions: readonly (Place & Finding & { readonly blocker?: Blocker })[];
}

export interface Description {
  readonly queue: Queue;
  readonly config: { readonly ordering: string };
  readonly replicas: readonly unknown[];
  readonly workers: readonly {
    readonly workerId: string;
    readonly replica: string;
    readonly held: number;
    readonly maxMessages: number;
    readonly delivered: string;
  }[];
}

export interface DeadLetters {
  readonly total: string;
  readonly deadLetters: readonly {
    readonly id: string;
    readonly attempts: number;
    readonly error: string;
    readonly failedAtMs: string;
    readonly record: Place & {
      readonly offset: string;
      readonly key?: string;
      readonly value?: string;
      readonly valueBytes: string;
    };
  }[];
}

export interface Messages {
  readonly messages: readonly (Place & { readonly offset: string; readonly key?: string; readonly dueIn: string })[];
}

interface Answers {
  ListMessages: Messages;
  ListQueues: { readonly queues: readonly Queue[] };
  GetLag: Lag;
  Explain: Explanation;
  DescribeQueue: Description;
  ListDeadLetters: DeadLetters;
  PauseQueue: unknown;
  ResumeQueue: unknown;
  ResolveMessage: unknown;
  Redrive: { readonly count: string; readonly more: boolean };
  DiscardDeadLetters: { readonly count: string; readonly more: boolean };
}

export class CallError extends Error {
  constructor(
    /** Connect's name for it, or "disconnected". */
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

const TOKEN = "sublet-token";
const READ_TIMEOUT_MS = 10_000;
const CHANGE_TIMEOUT_MS = 70_000;

/** The token lasts as long as the tab. It is no cookie, so no other site's request can carry it. */
export const session = {
  get token(): string | null {
    return sessionStorage.getItem(TOKEN);
  },
  set token(token: string | null) {
    if (token === null) sessionStorage.removeItem(TOKEN);
    else sessionStorage.setItem(TOKEN, token);
  },
};

export async function call<Method extends keyof Answers>(method: Method, request: object): Promise<Answers[Method]> {
  const { token } = session;
  let response: Response;
  let body: { code?: string; message?: string };
  try {
    response = await fetch(`sublet.v1.AdminService/${method}`, {
      method: "POST",
      headers: { "content-type": "application/json", ...(token !== null && { authorization: `Bearer ${token}` }) },
      body: JSON.stringify(request),
      signal: AbortSignal.timeout(/^(List|Get|Explain|Describe)/.test(method) ? READ_TIMEOUT_MS : CHANGE_TIMEOUT_MS),
    });
    body = await response.json();
  } catch {
    throw new CallError("disconnected", "The server does not answer.");
  }
  if (!response.ok) throw new CallError(body.code ?? "unknown", body.message ?? response.statusText);
  return body as Answers[Method];
}
