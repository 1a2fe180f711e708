import { KafkaError } from "../../kafka/error-codes.js";
import type { Coded } from "../../kafka/kafkajs/calls.js";
import { LogError } from "../../log/log-error.js";
import { type Allowed, Unknown } from "../facts.js";

/** `doing` completes "Kafka would not …". */
export function unknownFrom(answer: Coded | LogError, doing: string): Unknown {
  return new Unknown((answer instanceof LogError ? answer : new KafkaError(answer, doing)).message);
}

/** `afterAcls` are the codes that Kafka gives only once the ACLs have let a request in. Any other proves nothing. */
export function allowedBy(answer: Coded | LogError, denial: number, afterAcls: readonly number[]): Allowed {
  if (!(answer instanceof LogError)) {
    if (answer.errorCode === denial) return false;
    if (afterAcls.includes(answer.errorCode)) return true;
  }
  return unknownFrom(answer, "answer");
}
