import { decodeCheckpoint } from "../../core/checkpoint/checkpoint.js";
import { Code } from "../../kafka/error-codes.js";
import { offsetFetch } from "../../kafka/kafkajs/calls.js";
import { LogError } from "../../log/log-error.js";
import { type QueueFacts, Unknown } from "../facts.js";
import { unknownFrom } from "./answers.js";
import type { Line } from "./line.js";

/** From this version on, kafkajs sends an empty list as a question about all partitions. */
const FIRST_LISTING = 3;

/** Which of these topics a queue has commits on, and what those say that it cannot start without. */
export async function askCommits(
  coordinator: Line | undefined,
  groupId: string,
  topics: ReadonlySet<string>,
): Promise<QueueFacts["commits"]> {
  if (coordinator === undefined) return new Unknown("the group's commits could not be read");
  const answer = await coordinator.ask({ ...offsetFetch({ groupId, topics: [] }), minVersion: FIRST_LISTING });
  if (answer instanceof LogError) return unknownFrom(answer);
  const { errorCode = Code.NONE, responses } = answer;
  if (errorCode !== Code.NONE) return unknownFrom({ errorCode }, "read the group's commits");
  const found = responses.flatMap(({ topic, partitions }) =>
    topics.has(topic) ? partitions.map((partition) => ({ ...partition, topic })) : [],
  );
  const failed = found.find((each) => each.errorCode !== Code.NONE);
  if (failed !== undefined) return unknownFrom(failed, "read the group's commits");
  const commits = found.filter(({ offset }) => Number(offset) >= 0);
  const checkpoints = commits
    .map(({ metadata }) => decodeCheckpoint(metadata ?? ""))
    .flatMap((decoded) => (decoded.kind === "checkpoint" ? [decoded.checkpoint] : []));
  // The first release does not say whether the control topic is in use, so servers assume that it is.
  const control = checkpoints.some(({ trailer }) => trailer?.controlInUse !== false);
  const state = checkpoints.some(({ spilled, trailer }) => spilled !== undefined || trailer?.hasCopies);
  return {
    topics: new Set(commits.map(({ topic }) => topic)),
    reliesOn: [...(control ? (["control"] as const) : []), ...(state ? (["state"] as const) : [])],
  };
}
