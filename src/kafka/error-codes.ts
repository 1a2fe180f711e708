import { type Acl, describeDenial, LogError, type LogErrorKind } from "../log/log-error.js";
import type { Coded } from "./kafkajs/calls.js";
import { errorCodes } from "./kafkajs/internals.js";

/** The codes that our own logic acts on. */
export const Code = {
  UNKNOWN_SERVER_ERROR: -1,
  NONE: 0,
  OFFSET_OUT_OF_RANGE: 1,
  CORRUPT_MESSAGE: 2,
  UNKNOWN_TOPIC_OR_PARTITION: 3,
  NOT_LEADER_OR_FOLLOWER: 6,
  MESSAGE_TOO_LARGE: 10,
  OFFSET_METADATA_TOO_LARGE: 12,
  COORDINATOR_LOAD_IN_PROGRESS: 14,
  COORDINATOR_NOT_AVAILABLE: 15,
  NOT_COORDINATOR: 16,
  INVALID_TOPIC: 17,
  RECORD_LIST_TOO_LARGE: 18,
  NOT_ENOUGH_REPLICAS: 19,
  ILLEGAL_GENERATION: 22,
  INCONSISTENT_GROUP_PROTOCOL: 23,
  UNKNOWN_MEMBER_ID: 25,
  INVALID_SESSION_TIMEOUT: 26,
  REBALANCE_IN_PROGRESS: 27,
  TOPIC_AUTHORIZATION_FAILED: 29,
  GROUP_AUTHORIZATION_FAILED: 30,
  CLUSTER_AUTHORIZATION_FAILED: 31,
  INVALID_TIMESTAMP: 32,
  UNSUPPORTED_SASL_MECHANISM: 33,
  ILLEGAL_SASL_STATE: 34,
  UNSUPPORTED_VERSION: 35,
  TOPIC_ALREADY_EXISTS: 36,
  INVALID_PARTITIONS: 37,
  INVALID_REPLICATION_FACTOR: 38,
  INVALID_CONFIG: 40,
  INVALID_REQUEST: 42,
  POLICY_VIOLATION: 44,
  OUT_OF_ORDER_SEQUENCE_NUMBER: 45,
  INVALID_PRODUCER_EPOCH: 47,
  INVALID_TXN_STATE: 48,
  INVALID_PRODUCER_ID_MAPPING: 49,
  CONCURRENT_TRANSACTIONS: 51,
  TRANSACTIONAL_ID_AUTHORIZATION_FAILED: 53,
  OPERATION_NOT_ATTEMPTED: 55,
  UNKNOWN_PRODUCER_ID: 59,
  GROUP_ID_NOT_FOUND: 69,
  FENCED_LEADER_EPOCH: 74,
  UNKNOWN_LEADER_EPOCH: 75,
  OFFSET_NOT_AVAILABLE: 78,
  MEMBER_ID_REQUIRED: 79,
  FENCED_INSTANCE_ID: 82,
  INVALID_RECORD: 87,
  PRODUCER_FENCED: 90,
} as const;

const KINDS = new Map<number, LogErrorKind>([
  [Code.OFFSET_OUT_OF_RANGE, "out-of-range"],
  [Code.CORRUPT_MESSAGE, "corrupt"],
  [Code.UNKNOWN_TOPIC_OR_PARTITION, "missing"],
  [Code.MESSAGE_TOO_LARGE, "too-large"],
  [Code.OFFSET_METADATA_TOO_LARGE, "too-large"],
  [Code.RECORD_LIST_TOO_LARGE, "too-large"],
  [Code.INVALID_RECORD, "invalid"],
  [Code.INVALID_TIMESTAMP, "invalid"],
  [Code.ILLEGAL_GENERATION, "fenced"],
  [Code.UNKNOWN_MEMBER_ID, "fenced"],
  [Code.FENCED_INSTANCE_ID, "fenced"],
  [Code.REBALANCE_IN_PROGRESS, "fenced"],
  [Code.TOPIC_AUTHORIZATION_FAILED, "denied"],
  [Code.GROUP_AUTHORIZATION_FAILED, "denied"],
  [Code.CLUSTER_AUTHORIZATION_FAILED, "denied"],
  [Code.TRANSACTIONAL_ID_AUTHORIZATION_FAILED, "denied"],
  [Code.CONCURRENT_TRANSACTIONS, "unreachable"],
  [Code.FENCED_LEADER_EPOCH, "unreachable"],
  [Code.UNKNOWN_LEADER_EPOCH, "unreachable"],
  [Code.OFFSET_NOT_AVAILABLE, "unreachable"],
]);

/** Codes that the requests we send can get, and that kafkajs's table lacks or has under an old name. */
const NEWER_CODES = [
  { code: -1, type: "UNKNOWN_SERVER_ERROR", retriable: false },
  { code: 89, type: "THROTTLING_QUOTA_EXCEEDED", retriable: true },
  { code: 90, type: "PRODUCER_FENCED", retriable: false },
  { code: 100, type: "UNKNOWN_TOPIC_ID", retriable: true },
  { code: 103, type: "INCONSISTENT_TOPIC_ID", retriable: true },
  { code: 120, type: "TRANSACTION_ABORTABLE", retriable: false },
];

const DENIED_RESOURCES = new Map<number, Acl["resource"]>([
  [Code.TOPIC_AUTHORIZATION_FAILED, "Topic"],
  [Code.GROUP_AUTHORIZATION_FAILED, "Group"],
  [Code.CLUSTER_AUTHORIZATION_FAILED, "Cluster"],
  [Code.TRANSACTIONAL_ID_AUTHORIZATION_FAILED, "TransactionalId"],
]);

const MAX_QUOTED_CHARS = 800;

/** An error code in one of Kafka's answers. */
export class KafkaError extends LogError {
  readonly code: number;

  /** `doing` completes "Kafka would not …", such as `read topic "orders"`. `needs` are the ACLs that it takes. */
  constructor({ errorCode: code, errorMessage }: Coded, doing: string, ...needs: Acl[]) {
    const known = [...NEWER_CODES, ...errorCodes].find((entry) => entry.code === code);
    const kind = KINDS.get(code) ?? (known?.retriable ? "unreachable" : "refused");
    const acl = needs.find(({ resource }) => resource === DENIED_RESOURCES.get(code));
    const what = acl === undefined ? describe(kind, doing) : describeDenial(doing, acl);
    const text = quoteKafka(errorMessage ?? "");
    super(kind, `${what} (${known?.type ?? `error ${code}`}${text && `: ${text}`})`, { acl });
    this.code = code;
  }
}

function describe(kind: LogErrorKind, doing: string): string {
  if (kind === "denied") return `Kafka's ACLs do not let this user ${doing}`;
  return kind === "unreachable" ? `Kafka cannot ${doing} for now` : `Kafka would not ${doing}`;
}

/** Kafka's own words, as one short line. */
export function quoteKafka(text: string): string {
  const line = text.replace(/[\p{Cc}\p{Cf}\s]+/gu, " ").trim();
  return line.length > MAX_QUOTED_CHARS ? `${line.slice(0, MAX_QUOTED_CHARS)}…` : line;
}

/** Stands for a part that an answer leaves out, which must never be taken for success. */
export const LEFT_OUT: Coded = { errorCode: Code.UNKNOWN_SERVER_ERROR, errorMessage: "its answer leaves that out" };

export function errorOf(answer: Coded, doing: string, ...needs: Acl[]): KafkaError | undefined {
  return answer.errorCode === Code.NONE ? undefined : new KafkaError(answer, doing, ...needs);
}

export function check(answer: Coded, doing: string, ...needs: Acl[]): void {
  if (answer.errorCode !== Code.NONE) throw new KafkaError(answer, doing, ...needs);
}

export function hasCode(error: unknown, ...codes: number[]): boolean {
  return error instanceof KafkaError && codes.includes(error.code);
}

export function groupAcl(name: string): Acl {
  return { resource: "Group", name, operations: "Read" };
}

export function transactionAcl(name: string): Acl {
  return { resource: "TransactionalId", name, operations: "Write" };
}
