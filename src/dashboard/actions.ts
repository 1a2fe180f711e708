import { call } from "./api.js";
import { count } from "./format.js";

const dialog = document.getElementById("question") as HTMLDialogElement;

function ask(question: string): Promise<boolean> {
  (document.getElementById("question-text") as HTMLElement).textContent = question;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) =>
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true }),
  );
}

function letters(total: string): string {
  return `${count(total)} dead ${total === "1" ? "letter" : "letters"}`;
}

/** Does what a button stands for. Resolves to what should be said of it, if anything. */
export async function act(
  queue: string,
  { action, topic, partition, offset, id }: Readonly<Record<string, string | undefined>>,
): Promise<string | undefined> {
  const place = { queue, topic, partition: Number(partition), offset };
  const which = `offset ${offset} of ${topic}-${partition}`;
  if (action === "yes" || action === "no") dialog.close(action);
  else if (action === "pause")
    return call("PauseQueue", { queue }).then(() => "Paused. Jobs that are running can finish.");
  else if (action === "resume") return call("ResumeQueue", { queue }).then(() => "Resumed.");
  else if (action === "retry" || (action === "run" && (await ask(`Run ${which} now, before its time?`))))
    return call("ResolveMessage", { ...place, action: "RESOLUTION_RETRY" }).then(() => `Made ${which} ready.`);
  else if (action === "skip" && (await ask(`Skip 1 message, ${which}? It will never be handled.`))) {
    return call("ResolveMessage", { ...place, action: "RESOLUTION_SKIP" }).then(() => `Skipped ${which}.`);
  } else if (action === "redrive" || action === "discard") {
    const [method, verb, done] =
      action === "redrive"
        ? (["Redrive", "Redrive", "Redrove"] as const)
        : (["DiscardDeadLetters", "Discard", "Discarded"] as const);
    const choice = id === undefined ? { queue, all: true } : { queue, ids: [id] };
    const plan = await call(method, { ...choice, dryRun: true });
    if (plan.count === "0") return "That has been dealt with already.";
    if (!(await ask(`${verb} ${letters(plan.count)} of ${queue}?`))) return undefined;
    const result = await call(method, { ...choice, limit: Number(plan.count) });
    return `${done} ${letters(result.count)}.${result.more && id === undefined ? " There are more." : ""}`;
  }
  return undefined;
}
