import type { JavaClient } from "./java-client.js";

/** What a dead letter's headers say of the message that failed. */
export function readDeadLetter({ headers }: Awaited<ReturnType<JavaClient["consume"]>>[number]) {
  const header = (name: string) => String(headers.findLast(([key]) => key === `__dlq.errors.${name}`)?.[1]);
  return {
    partition: Number(header("partition")),
    offset: Number(header("offset")),
    attempts: Number(header("delivery.count")),
    error: header("message"),
  };
}

/** The dead letters of a topic, as Kafka's own consumer reads them. */
export async function deadLettersIn(kafka: JavaClient, topic: string) {
  return (await kafka.consume(topic)).map(readDeadLetter);
}
