import type { MessageInitShape } from "@bufbuild/protobuf";
import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { Resolution, type SeekRequestSchema, SeekResponseSchema } from "../../../gen/sublet/v1/admin_pb.js";
import { parseTime, ValueError } from "../../config/units.js";
import { drawBar } from "../progress.js";
import { CommandError } from "../terminal.js";
import type { AdminFlags, Invocation } from "./flags.js";
import { asJson, confirm, counted, printJson, printTable } from "./output.js";

const LETTERS_PER_CALL = 2000;

function report({ json }: AdminFlags, result: object, sentence: string): void {
  if (json) printJson(result);
  else console.log(sentence);
}

export async function pause({ admin, queue, flags }: Invocation): Promise<void> {
  await admin.pauseQueue({ queue });
  report(flags, { queue, paused: true }, `${queue} is paused. Jobs that are running can finish.`);
}

export async function resume({ admin, queue, flags }: Invocation): Promise<void> {
  await admin.resumeQueue({ queue });
  report(flags, { queue, paused: false }, `${queue} is running.`);
}

function resolveWith(action: Resolution.RETRY | Resolution.SKIP): (invocation: Invocation) => Promise<void> {
  return async ({ admin, queue, flags }) => {
    const { topic, partition = 0, offset = 0 } = flags;
    const which = `offset ${offset} of partition ${partition} in ${queue}`;
    if (action === Resolution.SKIP)
      await confirm(`This skips 1 message, ${which}. It will never be handled.`, flags.yes);
    await admin.resolveMessage({ queue, topic, partition, offset: BigInt(offset), action });
    report(
      flags,
      { queue, partition, offset },
      action === Resolution.SKIP ? `Skipped ${which}.` : `Made ${which} ready.`,
    );
  };
}

export const retry = resolveWith(Resolution.RETRY);
export const skip = resolveWith(Resolution.SKIP);

function seekTarget({ to = "", topic, partition }: AdminFlags): MessageInitShape<typeof SeekRequestSchema>["target"] {
  if (/^\d{1,15}$/.test(to)) {
    if (partition === undefined) throw new CommandError("an offset needs --partition");
    return { case: "offsets", value: { partitions: [{ topic, partition, offset: BigInt(to) }] } };
  }
  if (partition !== undefined || topic !== undefined)
    throw new CommandError("--partition and --topic go only with an offset. The other targets move every partition");
  const word = to.toLowerCase();
  if (word === "earliest" || word === "latest") return { case: word, value: true };
  try {
    return { case: "time", value: timestampFromMs(parseTime(to)) };
  } catch (error) {
    throw error instanceof ValueError
      ? new CommandError(`--to takes earliest, latest, an offset or a time: ${error.message}`)
      : error;
  }
}

export async function seek({ admin, queue, flags }: Invocation): Promise<void> {
  const target = seekTarget(flags);
  const plan = (await admin.seek({ queue, target, dryRun: true })).partitions;
  const refused = plan.find(({ error }) => error !== "");
  if (refused !== undefined)
    throw new CommandError(
      `nothing was done, because ${refused.topic}-${refused.partition} cannot move: ${refused.error}`,
    );
  const total = (field: "replayed" | "skipped"): string =>
    counted(
      plan.reduce((sum, each) => sum + each[field], 0n),
      "message",
    );
  await confirm(
    `This replays up to ${total("replayed")} and skips up to ${total("skipped")}, in ${counted(plan.length, "partition")} of ${queue}.`,
    flags.yes,
  );
  const answer = await admin.seek({ queue, target });
  if (flags.json) printJson(asJson(SeekResponseSchema, answer));
  else {
    const rows = answer.partitions.map((each) => [
      `${each.topic}-${each.partition}`,
      each.previousOffset,
      each.offset,
      each.replayed,
      each.skipped,
      each.error,
    ]);
    printTable(["PARTITION", "FROM", "TO", "REPLAYED", "SKIPPED", "ERROR"], rows, "The queue has no partitions.");
  }
  if (answer.partitions.some(({ error }) => error !== "")) throw new CommandError("some partitions did not move");
}

function handleWith(
  method: "redrive" | "discardDeadLetters",
  plan: string,
  past: string,
): (invocation: Invocation) => Promise<void> {
  return async ({ admin, queue, ids, flags }) => {
    if (flags.all && ids.length > 0) throw new CommandError("give ids or --all, not both");
    const choice = { queue, ids: [...ids], all: ids.length === 0 };
    const preview = await admin[method]({ ...choice, dryRun: true });
    const total = Number(preview.count);
    if (total > 0)
      await confirm(
        `This ${plan} ${counted(total, "dead letter")} of ${queue}.${preview.more ? " There are more, which need another run." : ""}`,
        flags.yes,
      );
    // No more than were confirmed, since a redriven message may fail and come straight back.
    let count = 0;
    for (let more = total > 0; more && count < total; drawBar(more ? count : total, total)) {
      const answer = await admin[method]({ ...choice, limit: Math.min(LETTERS_PER_CALL, total - count) });
      count += Number(answer.count);
      more = answer.more;
    }
    report(flags, { queue, count }, `${past} ${counted(count, "dead letter")}.`);
  };
}

export const redrive = handleWith("redrive", "replays", "Redrove");
export const discard = handleWith("discardDeadLetters", "discards", "Discarded");
