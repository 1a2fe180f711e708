import type { Queue } from "../server/queue-set.js";
import type { Action, Caller } from "./access/caller.js";
import { MAX_CHOICES, nearName } from "./near-name.js";

// What a caller may have meant by a name. Each hint is worked out from the caller's own queues alone, so it is the
// same whichever other queues there are. A hint is empty, or sentences to put after an error's message.

/** Of queues or topics that one hint names. */
const MAX_NAMED = 3;
/** Of one queue's topics, those that are looked at. */
const MAX_TOPICS = 100;

type Queues = ReadonlyMap<string, Queue>;

function list(names: readonly string[]): string {
  const more = names.length > MAX_NAMED ? ` and ${names.length - MAX_NAMED} more` : "";
  const first = names.toSorted().slice(0, MAX_NAMED);
  return first.map((name) => `"${name}"`).join(", ") + more;
}

function topicsOf({ runner }: Queue): readonly string[] {
  const { source } = runner.settings;
  return (source.kind === "topics" ? source.topics : runner.topics.sourceTopics).slice(0, MAX_TOPICS);
}

function maySee(caller: Caller, queue: string): boolean {
  return caller.may("view", queue) || caller.may("work", queue);
}

function didYouMean(name: string, choices: readonly string[]): string {
  const meant = nearName(name, choices);
  return meant === undefined ? "" : `. Did you mean "${meant}"?`;
}

/** For a name that is no queue on which the caller may do `action`. */
export function queueHint(queues: Queues, caller: Caller, action: Action, name: string): string {
  // The name is right, and only the grant is lacking.
  if (queues.has(name) && maySee(caller, name)) return "";
  const own = [...queues].filter(([each]) => caller.may(action, each));
  const readers = own.filter(([, queue]) => topicsOf(queue).includes(name)).map(([each]) => each);
  if (readers.length > 0)
    return `. That is a topic of the ${readers.length === 1 ? "queue" : "queues"} ${list(readers)}`;
  // A worker is never told a queue's settings.
  const writer = own.find(([each, { runner }]) => runner.settings.deadLetterTopic === name && caller.may("view", each));
  if (writer !== undefined) return `. That is the dead-letter topic of the queue "${writer[0]}"`;
  return didYouMean(
    name,
    own.map(([each]) => each),
  );
}

/** For a topic that does not exist. It names only topics that the caller may publish to, of queues that it may see. */
export function topicHint(queues: Queues, caller: Caller, name: string): string {
  const topicsSeen = (each: string, queue: Queue | undefined): readonly string[] =>
    queue !== undefined && maySee(caller, each) ? topicsOf(queue) : [];
  const isOpen = (topic: string): boolean => caller.may("publish", topic);
  const own = topicsSeen(name, queues.get(name));
  // The name is right, and the topic has yet to be made or granted.
  if (own.includes(name)) return "";
  const named = own.filter(isOpen);
  if (named.length > 0) return `. That is a queue, which reads ${list(named)}: publish to a topic`;
  const all = [...queues].flatMap(([each, queue]) => topicsSeen(each, queue)).slice(0, MAX_CHOICES);
  return all.includes(name) ? "" : didYouMean(name, all.filter(isOpen));
}
