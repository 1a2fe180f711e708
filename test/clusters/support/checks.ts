import { expect } from "vitest";
import { type Lease, NackAction } from "../../../gen/sublet/v1/dispatch_pb.js";
import type { JavaClient } from "../../support/java-client.js";
import { ids, numberOf, offsets, Puller } from "../../support/puller.js";
import type { ServerProcess } from "../../support/server-process.js";
import { eventually, sorted, until } from "../../support/until.js";

/** The numbers that `fill` wrote into these messages, in order, repeats included. */
export const numbers = (messages: { value?: Uint8Array | null }[]) => sorted(messages.map(numberOf));

/** The warn lines that match every pattern, in their message or in a field. */
export const warnings = (server: ServerProcess, ...patterns: (RegExp | string)[]) =>
  server.logs.filter((line) => {
    const words = Object.values(line).join(" ");
    return (
      line.level === "warn" &&
      patterns.every((pattern) => (typeof pattern === "string" ? words.includes(pattern) : pattern.test(words)))
    );
  });

/** Waits for such a line. */
export const warned = (server: ServerProcess, ...patterns: (RegExp | string)[]) =>
  until(() => {
    const [line] = warnings(server, ...patterns);
    if (line === undefined) throw new Error(`no warn line matches ${patterns.join(" and ")}`);
    return line;
  });

/** Acks, and waits until Kafka has stored that. */
export const finish = (server: ServerProcess, leases: Lease[]) =>
  eventually(async () =>
    expect((await server.dispatch.ack({ leaseIds: ids(leases), waitForCommit: true })).failures).toEqual([]),
  );

/** Waits until a queue of one partition has committed this offset. */
export const commitReaches = (kafka: JavaClient, queue: string, offset: number) =>
  eventually(async () => expect(await kafka.committed(queue)).toEqual([offset]));

/** Rejects `count` messages, and waits until the queue has committed past them. */
export async function reject(kafka: JavaClient, server: ServerProcess, queue: string, count: number) {
  const leases = await new Puller(server, { queue, maxMessages: count, limit: BigInt(count) }).got(count);
  await server.dispatch.nack({ leaseIds: ids(leases), action: NackAction.REJECT });
  await commitReaches(kafka, queue, Math.max(...offsets(leases)) + 1);
}

/** The source offsets of the dead letters that the queue lists. */
export async function deadLetters(server: ServerProcess, queue: string) {
  const found: number[] = [];
  let pageToken = "";
  do {
    const page = await server.admin.listDeadLetters({ queue, pageToken });
    found.push(...page.deadLetters.map(({ record }) => Number(record?.offset)));
    pageToken = page.nextPageToken;
  } while (pageToken !== "");
  return sorted(found);
}
