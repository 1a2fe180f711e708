export type LogErrorKind =
  /** A fault that passes by itself: no connection, no leader, no coordinator. */
  | "unreachable"
  /** No such topic or partition. */
  | "missing"
  | "exists"
  | "denied"
  | "too-large"
  /** The request can never succeed as it stands. */
  | "invalid"
  | "out-of-range"
  | "corrupt"
  /** The commit's generation of the group is over. */
  | "fenced"
  /** Anything else that the log will not do. */
  | "refused";

/** A permission, in the words of Kafka's own tools. */
export interface Acl {
  readonly resource: "Topic" | "Group" | "TransactionalId" | "Cluster";
  readonly name: string;
  readonly operations: string;
}

export interface LogErrorFacts {
  /** The permission whose lack was the cause. A refused sign-in is "denied" too, and has none. */
  readonly acl?: Acl | undefined;
  /** The request may have been carried out all the same. */
  readonly inDoubt?: boolean | undefined;
}

/** The only error that a Log gives. Its message is a sentence for an operator. */
export class LogError extends Error {
  readonly acl: Acl | undefined;
  readonly inDoubt: boolean;

  constructor(
    readonly kind: LogErrorKind,
    message: string,
    { acl, inDoubt = false }: LogErrorFacts = {},
  ) {
    super(message);
    this.acl = acl;
    this.inDoubt = inDoubt;
  }
}

/** A read's answer when the partition has had an election since the request's `leaderEpoch`. */
export class NewLeader extends LogError {
  constructor(
    readonly leaderEpoch: number,
    /** What was read at and above this offset is no longer in the log. Infinity if the log cannot tell. */
    readonly keptBelow: number,
  ) {
    super("unreachable", "the partition has a new leader");
  }
}

/** Lets a LogError through as a value. Anything else is a bug, and is thrown on. */
export function asLogError(error: unknown): LogError {
  if (error instanceof LogError) return error;
  throw error;
}

export function missingTopic(topic: string): LogError {
  return new LogError("missing", `topic "${topic}" does not exist`);
}

export function oversizedMessage(topic: string, bytes: number): LogError {
  return new LogError("too-large", `a message of ${bytes} bytes is over the max.message.bytes of topic "${topic}"`);
}

export function topicAcl(name: string, operations: string): Acl {
  return { resource: "Topic", name, operations };
}

/** `doing` completes "do not let this user …", such as `read topic "orders"`. */
export function describeDenial(doing: string, { resource, name, operations }: Acl): string {
  return `Kafka's ACLs do not let this user ${doing}: it needs ${operations} on ${resource} "${name}"`;
}

/**
 * Kafka refuses the first step of a job, which is often only to describe a topic. This names all that the job
 * needs on that topic instead, so that one change of ACLs is enough. Other errors pass as they are.
 */
export function needing(error: LogError, doing: string, acl: Acl): LogError {
  if (error.acl?.resource !== acl.resource || error.acl.name !== acl.name) return error;
  return new LogError("denied", describeDenial(doing, acl), { acl });
}

export function needingRead(error: LogError, topic: string): LogError {
  return needing(error, `read topic "${topic}"`, topicAcl(topic, "Read"));
}

/** `what` completes "… may or may not have been", as in `the message`, `written`. */
export function inDoubt(what: string, done: string, cause: LogError): LogError {
  return new LogError("unreachable", `${what} may or may not have been ${done}: ${cause.message}`, { inDoubt: true });
}

/** The same cause, for a write that was never sent. It is no matter what became of a request on the way there. */
export function certain({ kind, message, acl }: LogError): LogError {
  return new LogError(kind, message, { acl });
}
