import { LogError, type LogErrorKind } from "../queue/log.js";
import { errorCodes } from "./kafkajs/internals.js";

/** The codes that our own logic acts on. */
export const Code = {
  NONE: 0,
  OFFSET_OUT_OF_RANGE: 1,
  CORRUPT_MESSAGE: 2,
  UNKNOWN_TOPIC_OR_PARTITION: 3,
  MESSAGE_TOO_LARGE: 10,
  OFFSET_METADATA_TOO_LARGE: 12,
  COORDINATOR_NOT_AVAILABLE: 15,
  NOT_COORDINATOR: 16,
  RECORD_LIST_TOO_LARGE: 18,
  ILLEGAL_GENERATION: 22,
  INCONSISTENT_GROUP_PROTOCOL: 23,
  UNKNOWN_MEMBER_ID: 25,
  INVALID_SESSION_TIMEOUT: 26,
  REBALANCE_IN_PROGRESS: 27,
  TOPIC_AUTHORIZATION_FAILED: 29,
  GROUP_AUTHORIZATION_FAILED: 30,
  CLUSTER_AUTHORIZATION_FAILED: 31,
  INVALID_TIMESTAMP: 32,
  TOPIC_ALREADY_EXISTS: 36,
  OUT_OF_ORDER_SEQUENCE_NUMBER: 45,
  INVALID_PRODUCER_EPOCH: 47,
  CONCURRENT_TRANSACTIONS: 51,
  TRANSACTIONAL_ID_AUTHORIZATION_FAILED: 53,
  OPERATION_NOT_ATTEMPTED: 55,
  UNKNOWN_PRODUCER_ID: 59,
  FENCED_LEADER_EPOCH: 74,
  UNKNOWN_LEADER_EPOCH: 75,
  OFFSET_NOT_AVAILABLE: 78,
  MEMBER_ID_REQUIRED: 79,
  INVALID_RECORD: 87,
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

/** An error code in one of Kafka's answers. */
export class KafkaError extends LogError {
  readonly code: number;

  /** `doing` completes "Kafka would not …", such as `read topic "orders"`. */
  constructor(code: number, doing: string) {
    const known = errorCodes.find((entry) => entry.code === code);
    const kind = KINDS.get(code) ?? (known?.retriable ? "unreachable" : "refused");
    super(kind, `${describe(kind, doing)} (${known?.type ?? `error ${code}`})`);
    this.code = code;
  }
}

function describe(kind: LogErrorKind, doing: string): string {
  if (kind === "denied") return `Kafka's ACLs do not let this user ${doing}`;
  return kind === "unreachable" ? `Kafka cannot ${doing} for now` : `Kafka would not ${doing}`;
}

export function check({ errorCode }: { readonly errorCode: number }, doing: string): void {
  if (errorCode !== Code.NONE) throw new KafkaError(errorCode, doing);
}

export function hasCode(error: unknown, ...codes: number[]): boolean {
  return error instanceof KafkaError && codes.includes(error.code);
}
