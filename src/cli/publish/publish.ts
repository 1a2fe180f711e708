import { formatDuration } from "../../config/units.js";
import { createPublisher, PublishError, type Publisher } from "../../worker/index.js";
import { withServer } from "../client-options.js";
import { CommandError, printable } from "../terminal.js";
import type { PublishFlags } from "./flags.js";
import { type InputMessage, placeOf } from "./input-message.js";
import { Interruption } from "./interruption.js";
import { checkArgumentEncoding } from "./read-arguments.js";
import { readMessages } from "./read-messages.js";
import { were } from "./were.js";

const MAX_ATOMIC_BYTES = 24 * 1024 * 1024;
const MAX_SHOWN_FAILURES = 10;

export async function publish(topic: string, values: string[], flags: PublishFlags): Promise<void> {
  await checkArgumentEncoding();
  let published = 0;
  const interruption = new Interruption(() => published);
  await withServer(flags, async (connection) => {
    const publisher = createPublisher(connection);
    const input = readMessages(values, flags, interruption);
    for await (const messages of notingProgress(flags.atomic ? asOneBatch(input) : input)) {
      const failures = await send(publisher, topic, messages, flags);
      published += messages.length - failures.length;
      if (failures.length > 0)
        throw new CommandError([...failures.slice(0, MAX_SHOWN_FAILURES), nothingAfter(messages.at(-1))].join("\n"));
    }
  })
    .catch((error: unknown) => {
      if (!(error instanceof CommandError)) throw error;
      if (!interruption.hasBegun)
        throw published > 0 ? new CommandError(`${error.message}\n${were(published, "message")} published.`) : error;
      console.error(`sublet: ${error.message.split("\n").map(printable).join("\n")}`);
    })
    .finally(() => interruption.finish());
  console.log(
    flags.json
      ? JSON.stringify({ topic, published })
      : `Published ${published} ${published === 1 ? "message" : "messages"} to ${topic}${describeSchedule(flags)}.`,
  );
}

type Batches = AsyncIterable<readonly InputMessage[]>;

function nothingAfter(last: InputMessage | undefined): string {
  if (last === undefined) return "Nothing was sent.";
  const isLine = !last.isArgument && last.item === undefined;
  return `Nothing after ${isLine ? "the message on " : ""}${placeOf(last)} was sent.`;
}

/** Adds to a refusal of the input where to go on from. */
async function* notingProgress(batches: Batches): Batches {
  let last: InputMessage | undefined;
  try {
    for await (const messages of batches) {
      yield messages;
      last = messages.at(-1) ?? last;
    }
  } catch (error) {
    throw error instanceof CommandError ? new CommandError(`${error.message}\n${nothingAfter(last)}`) : error;
  }
}

async function* asOneBatch(batches: Batches): Batches {
  const all: (readonly InputMessage[])[] = [];
  let size = 0;
  for await (const messages of batches) {
    all.push(messages);
    size += messages.reduce((sum, { key, bytes }) => sum + (key?.length ?? 0) + bytes.length, 0);
    if (size > MAX_ATOMIC_BYTES) throw new CommandError("--atomic takes at most 24 MiB");
  }
  yield all.flat();
}

/** Gives a line of text for each message that failed. */
async function send(
  publisher: Publisher,
  topic: string,
  messages: readonly InputMessage[],
  { key: sharedKey, header: headers, partition, delay: delayMs, at: deliverAt, atomic }: PublishFlags,
): Promise<string[]> {
  const outgoing = messages.map(({ key = sharedKey, bytes: value }) => ({
    key,
    value,
    headers,
    partition,
    delayMs,
    deliverAt,
  }));
  const results = await publisher.publish(topic, outgoing, { atomic }).catch((error: unknown) => {
    if (error instanceof PublishError) return error.results;
    throw error;
  });
  return messages.flatMap((message, index) => {
    const error = results[index]?.error;
    return error ? [`${placeOf(message)}: ${error.replace(/^messages\[\d+\]: /, "")}`] : [];
  });
}

function describeSchedule({ delay, at }: PublishFlags): string {
  if (at !== undefined)
    return at > Date.now() ? `, due at ${new Date(at).toISOString()}` : ", due now, since that time has passed";
  return delay ? `, due in ${formatDuration(delay)}` : "";
}
