import { ConfigError } from "../core/config-error.js";
import { isNear, nearest } from "./fields.js";
import type { Given, Note } from "./given.js";
import { OVERRIDES, variableOf } from "./overrides.js";
import { isSecuritySetting, type Path, SETTINGS, type Setting, settingAt, settingsBelow } from "./setting-tree.js";

export type Environment = Readonly<Record<string, string | undefined>>;

const PREFIX = "SUBLET_";
/** What Kubernetes and Docker set for a service with a name such as sublet-kafka. */
const SERVICE_LINK = /_(SERVICE_HOST|SERVICE_PORT(_\w+)?|PORT(_\d+_\w+)?)$/;
const LIKE_A_SETTING = /^SUBLET_(KAFKA|TLS|SSL|SASL|SECURITY|AUTH|LIMITS|QUEUES?|TOPIC|BACKOFF|CLIENT_CA)(_|$)/;

/** `maxBufferBytes` and `my-queue` as they are in a variable's name. */
function shouted(word: string): string {
  return word
    .replace(/(?<=[a-z])[A-Z]/g, "_$&")
    .replace(/[.-]/g, "_")
    .toUpperCase();
}

/** The variable of a setting that is in no list, and of no queue. */
export function variableAt(path: readonly string[]): string {
  return PREFIX + path.map(shouted).join("_");
}

/** The settings below a section, by the ends of their variables' names. */
function namesBelow(section: Setting | undefined): Map<string, Path> {
  const paths = settingsBelow(section).flatMap(({ path, setting }) => {
    if (setting.kind !== "value") return setting.kind === "section" && setting.isSwitch ? [path] : [];
    return setting.form === "secret" || setting.form === "secretPath" ? [path, [...path, "asIs"]] : [path];
  });
  return new Map(paths.map((path) => [path.map(shouted).join("_"), path]));
}

const SERVER_NAMES = namesBelow(SETTINGS);
const TOKEN_NAMES = namesBelow(settingAt(["auth", "tokens", 0]));
const QUEUE_NAMES = namesBelow(settingAt(["queues", ""]));
const TOPIC_NAMES = new Map([...QUEUE_NAMES].filter(([name]) => !name.startsWith("TOPIC")));
const FLAG_PATHS = new Map(OVERRIDES.map(({ flag, path }) => [variableOf(flag), path]));
const FIRM = new Set(OVERRIDES.filter(({ yields }) => !yields).map(({ flag }) => variableOf(flag)));
const ELSEWHERE = ["config", "topic"].map(variableOf);

export interface VariableContext {
  /** The queues that `--topic` makes. */
  readonly topics: readonly string[];
  /** Those and the file's. */
  readonly queues: readonly string[];
  readonly tokensInFile: number;
  /** A variable that the file refers to is left to the file. */
  readonly usedByFile: ReadonlySet<string>;
}

/** The settings that `SUBLET_*` variables give, in layers, the more general first. Throws a ConfigError. */
export function settingsOfVariables(variables: Environment, context: VariableContext, notes: Note[]): Given[][] {
  const ranked: { rank: number; given: Given }[] = [];
  const queueNames = namesOfQueues(variables, context.queues);
  for (const [name, value] of Object.entries(variables).sort(([a], [b]) => (a < b ? -1 : 1))) {
    const isTheFiles = context.usedByFile.has(name) && !FIRM.has(name);
    if (value === undefined || !name.startsWith(PREFIX) || ELSEWHERE.includes(name) || isTheFiles) continue;
    const path = FLAG_PATHS.get(name) ?? pathOf(name.slice(PREFIX.length), queueNames);
    if (path === undefined) {
      if (!/^SUBLET_QUEUES_.+_NAME$/.test(name)) noteUnknown(name, notes);
    } else if (value === "" || (value.trim() === "" && !FIRM.has(name))) {
      if (isSecuritySetting(path))
        throw new ConfigError(
          `${name} is empty, which could switch off a security setting. Give it a value, or unset it`,
        );
    } else if (path[0] !== "*") {
      const rank = path[0] === "queues" ? 2 : FLAG_PATHS.has(name) ? 1 : 0;
      ranked.push({ rank, given: { path, value, origin: name } });
    } else if (context.topics.length > 0) {
      for (const topic of context.topics)
        ranked.push({ rank: 1, given: { path: ["queues", topic, ...path.slice(1)], value, origin: name } });
    } else {
      const text = `${name} applies to the queues made by --topic, and there is none`;
      if (FIRM.has(name)) throw new ConfigError(text);
      notes.push({ level: "warn", text });
    }
  }
  const layer = (wanted: number): Given[] => ranked.filter(({ rank }) => rank === wanted).map(({ given }) => given);
  return [withoutGaps(layer(0), context.tokensInFile), layer(1), layer(2)];
}

function pathOf(name: string, queueNames: ReadonlyMap<string, readonly string[]>): Path | undefined {
  const forTopics = TOPIC_NAMES.get(name);
  if (forTopics !== undefined) return ["*", ...forTopics];
  const [, index, key = ""] = /^AUTH_TOKENS_(\d{1,3})_(.+)$/.exec(name) ?? [];
  const ofToken = TOKEN_NAMES.get(key);
  if (ofToken !== undefined) return ["auth", "tokens", Number(index), ...ofToken];
  const rest = /^QUEUES_(.+)$/.exec(name)?.[1] ?? "";
  // In A_MAX_LEASE, the queue is A unless only A_MAX exists.
  const readings = [...QUEUE_NAMES]
    .filter(([end]) => rest.endsWith(`_${end}`))
    .map(([end, path]) => ({ queue: rest.slice(0, -end.length - 1), path }))
    .sort((a, b) => a.queue.length - b.queue.length);
  const [reading = readings[0], other] = readings.filter(({ queue }) => queueNames.has(queue));
  if (reading === undefined) return SERVER_NAMES.get(name);
  const [queue = reading.queue.toLowerCase(), twin] = [reading, other].flatMap(
    (each) => queueNames.get(each?.queue ?? "") ?? [],
  );
  if (twin !== undefined)
    throw new ConfigError(
      `${PREFIX}${name} could be for the queue "${queue}" or "${twin}". Set ${PREFIX}QUEUES_X_NAME to the one that you mean, and write X in this variable too`,
    );
  return ["queues", queue, ...reading.path];
}

/** Which queues each part of a variable's name can stand for. `SUBLET_QUEUES_X_NAME` says it outright. */
function namesOfQueues(variables: Environment, queues: readonly string[]): Map<string, string[]> {
  const names = new Map<string, string[]>();
  for (const queue of new Set(queues))
    for (const part of new Set([shouted(queue), shouted(queue.toLowerCase())]))
      names.set(part, [...(names.get(part) ?? []), queue]);
  for (const [name, value] of Object.entries(variables)) {
    const part = /^SUBLET_QUEUES_(.+)_NAME$/.exec(name)?.[1];
    if (part !== undefined && value) names.set(part, [value.trim()]);
  }
  return names;
}

/** Tokens after those of the file follow on from them, whatever their numbers. */
function withoutGaps(givens: readonly Given[], tokensInFile: number): Given[] {
  const indexOf = ({ path }: Given): number => (path[1] === "tokens" && typeof path[2] === "number" ? path[2] : -1);
  const added = [...new Set(givens.map(indexOf))].filter((index) => index >= tokensInFile).sort((a, b) => a - b);
  return givens.map((given) => {
    const place = added.indexOf(indexOf(given));
    return place < 0 ? given : { ...given, path: given.path.with(2, tokensInFile + place) };
  });
}

/** Only what looks like a slip gets a warning, since other programs set `SUBLET_*` variables too. */
function noteUnknown(name: string, notes: Note[]): void {
  const [, own = "", kind] = /^SUBLET_(AUTH_(TOKENS)_\d+_|QUEUES_[^_]+_)/.exec(name) ?? [];
  const ends = own === "" ? [...SERVER_NAMES.keys(), ...TOPIC_NAMES.keys()] : (kind ? TOKEN_NAMES : QUEUE_NAMES).keys();
  const known = [...ELSEWHERE, ...FLAG_PATHS.keys(), ...[...ends].map((end) => PREFIX + own + end)];
  const all = [...known, `${PREFIX}AUTH_TOKENS_0_SECRET`, `${PREFIX}QUEUES_X_TOPIC_PATTERN`];
  const closest = nearest(name, all);
  if (SERVICE_LINK.test(name) || !(LIKE_A_SETTING.test(name) || isNear(name, closest))) return;
  const longer =
    all.find((each) => each.endsWith(name.slice(PREFIX.length - 1))) ?? all.find((each) => each.startsWith(`${name}_`));
  const advice = name.endsWith("SECURITY_PROTOCOL")
    ? "start the brokers' addresses with the protocol instead, as in SASL_SSL://HOST:PORT"
    : `the nearest variable is ${isNear(name, closest) ? closest : (longer ?? closest)}`;
  notes.push({ level: "warn", text: `${name} is ignored: ${advice}` });
}
