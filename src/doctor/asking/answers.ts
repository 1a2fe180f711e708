import { KafkaError } from "../../kafka/error-codes.js";
import type { Coded } from "../../kafka/kafkajs/calls.js";
import { LogError } from "../../log/log-error.js";
import { type Allowed, Unknown } from "../facts.js";

/** `doing` completes "Kafka would not …". */
export function unknownFrom(answer: Coded | LogError, doing = "answer"): Unknown {
  return new Unknown((answer instanceof LogError ? answer : new KafkaError(answer, doing)).message);
}

/** `passed` are the codes that Kafka gives only once a request is past the check that gives `denial`. Any other proves nothing. */
export function allowedBy(answer: Coded | LogError, denial: number, passed: readonly number[]): Allowed {
  if (!(answer instanceof LogError)) {
    if (answer.errorCode === denial) return false;
    if (passed.includes(answer.errorCode)) return true;
  }
  return unknownFrom(answer);
}
