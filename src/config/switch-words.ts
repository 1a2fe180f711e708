import type { Given, Note } from "./given.js";

const SWITCH_WORD = /^(true|false|yes|no|on|off|none|null|disabled?|enabled?)$/i;

/** Settings that take a name or an expression, and that people try to switch on or off. */
const MEANINGS = new Map([
  ["group", "the name of a consumer group"],
  ["instanceId", "this replica's name, and replicas with one name push each other out"],
  ["topicPattern", "a pattern for topics' names"],
]);

/** Catches a word that was meant as a switch and would be taken as a name. Returns the complaints. */
export function checkSwitchWords(givens: readonly Given[], notes: Note[]): string[] {
  return givens.flatMap(({ path, value, origin, isQuoted }) => {
    const [key, word] = [String(path.at(-1)), String(value).trim()];
    if (isQuoted || !SWITCH_WORD.test(word)) return [];
    const place = `${origin}: ${path.join(".")}`;
    if (key === "deadLetterTopic")
      return `${place}: "${word}" would be a topic's name. Dead letters cannot be switched off, since messages would be lost: leave the setting out for the usual topic, or set maxAttempts to 0 to retry for ever. For a topic of that name, put it in quotes in the file`;
    if (MEANINGS.has(key))
      notes.push({ level: "warn", text: `${place}: "${word}" is no switch here, but ${MEANINGS.get(key)}` });
    if (key === "filter" && word === "false")
      notes.push({
        level: "warn",
        text: `${place}: false matches nothing, so every message is skipped. For no filter, leave it out`,
      });
    return [];
  });
}
