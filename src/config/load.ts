import { ConfigError } from "../core/config-error.js";
import { readSmallFile } from "../files/small-file.js";
import { decodeAnyText, decodeText } from "../files/text-file.js";
import { regionOfBroker } from "../kafka/aws-signer.js";
import { readClientFile } from "./client/client-file.js";
import { type ConfigFile, type FileText, readConfigFile } from "./config-file.js";
import { flag } from "./fields.js";
import { noteUnreadCertificates, withFoundPath } from "./file-paths.js";
import type { Given, Note } from "./given.js";
import { Layers } from "./layers.js";
import { OVERRIDES, variableOf } from "./overrides.js";
import { type Config, configSchema } from "./schema.js";
import { type Environment, settingsOfVariables } from "./setting-variables.js";
import { checkSwitchWords } from "./switch-words.js";
import { withPlainSpaces } from "./yaml-text.js";

const MAX_COMPLAINTS = 10;

export interface Sources {
  /** By flag name, without the dashes in front. Several topics are joined by commas. */
  readonly flags: Readonly<Record<string, string | undefined>>;
  readonly variables: Environment;
}

export interface Loaded {
  readonly config: Config;
  readonly notes: readonly Note[];
}

export function loadConfig(sources: Sources): Config {
  return loadWithNotes(sources).config;
}

/** Lays flags over variables over the files. Throws a ConfigError that says where each wrong value came from. */
export function loadWithNotes(sources: Sources): Loaded {
  const path = flagOrVariable(sources, "config")?.value;
  if (path === undefined) return load(sources, undefined);
  const bytes = readSmallFile(path);
  const file = { path, text: decodeAnyText(bytes), isGuessed: decodeText(bytes) === undefined };
  if (/^(bootstrap\.servers|security\.protocol)[ \t]*=/m.test(file.text))
    throw new ConfigError(`${path} is a Kafka client's file: give it with --kafka-config`);
  try {
    return load(sources, file);
  } catch (error) {
    // A file that loads as it stands is never changed.
    const text = withPlainSpaces(file.text);
    if (!(error instanceof ConfigError) || text === file.text) throw error;
    return load(sources, { ...file, text });
  }
}

export function flagOrVariable(
  { flags, variables }: Sources,
  name: string,
): { value: string; origin: string } | undefined {
  if (flags[name] !== undefined) return { value: flags[name], origin: `--${name}` };
  const value = variables[variableOf(name)];
  return value ? { value, origin: variableOf(name) } : undefined;
}

function load(sources: Sources, text: FileText | undefined): Loaded {
  const notes: Note[] = [];
  const file = text && readConfigFile(text, sources.variables);
  const found = (givens: readonly Given[]): Given[] => givens.map((given) => withFoundPath(given, notes));
  const stack = [file?.givens ?? [], ...overridesOf(sources, file, notes)].map(found);

  // A client file goes just under the source that names it, but never over variables, which complete it.
  const isNaming = ({ path, value }: Given): boolean => path.join() === "kafka,config" && typeof value === "string";
  const naming = stack.flat().findLast(isNaming);
  const client = naming?.value ? readClientFile(String(naming.value).trim(), notes) : undefined;
  if (naming?.value === "" && naming.folder === undefined) throw new ConfigError(`${naming.origin} needs a path`);
  if (client !== undefined) stack.splice(naming?.folder === undefined ? 1 : 0, 0, found(client.givens));

  const layers = new Layers();
  for (const givens of stack) layers.add(givens);
  addAwsRegion(layers, sources.variables);
  const inForce = layers.inForce();
  for (const given of inForce) noteUnreadCertificates(given, notes);
  const complaints = [
    ...inForce.flatMap(({ origin, fault }) => (fault === undefined ? [] : `${origin}: ${fault}`)),
    ...checkSwitchWords(inForce, notes),
  ];
  if (client?.needsTls && flag.safeParse(layers.valueAt(["kafka", "tls"])).data === false)
    complaints.push(`${layers.originOf(["kafka", "tls"])}: kafka.tls: is false, but ${client.needsTls} asks for TLS`);
  const result = complaints.length === 0 ? configSchema.safeParse(layers.tree) : undefined;
  if (result?.success) return { config: result.data, notes };

  for (const issue of result?.error.issues.slice(0, MAX_COMPLAINTS) ?? []) {
    const keys = issue.code === "unrecognized_keys" ? [...issue.path, issue.keys[0] ?? ""] : issue.path;
    const origin = layers.originOf(keys) ?? text?.path;
    const written = keys.filter((key) => typeof key === "string").join(".");
    // In `{ password:TEXT }`, the secret is a part of the key.
    const name = issue.code === "unrecognized_keys" ? written.replace(/(?<=[:=]|\w\s).+/s, "…") : written;
    const missing = issue.message === "is required" ? OVERRIDES.find(({ path }) => path.join(".") === name) : undefined;
    const advice =
      name !== written
        ? '. Write a setting as "key: value", with the space'
        : missing === undefined
          ? ""
          : ` (or give --${missing.flag}, or ${variableOf(missing.flag)})`;
    complaints.push(`${origin === undefined ? "" : `${origin}: `}${name}: ${issue.message}${advice}`);
  }
  // A mistyped variable is often why a setting is missing.
  const hints = notes.filter(({ text }) => /^SUBLET_\w+ is ignored/.test(text)).map(({ text }) => text);
  throw new ConfigError([...complaints.slice(0, MAX_COMPLAINTS), ...hints.slice(0, MAX_COMPLAINTS)].join("\n"));
}

/** What the variables give, and then the flags. */
function overridesOf(sources: Sources, file: ConfigFile | undefined, notes: Note[]): Given[][] {
  const topic = flagOrVariable(sources, "topic");
  const topics = topic?.value.split(",").map((name) => name.trim()) ?? [];
  const keysUnder = (...section: string[]): Set<string> =>
    new Set(
      file?.givens
        .filter(({ path }) => path.length > section.length && section.every((key, at) => path[at] === key))
        .map(({ path }) => String(path[section.length])),
    );
  const ofFlags = OVERRIDES.flatMap(({ flag: name, path }): Given[] => {
    const [value, origin] = [sources.flags[name], `--${name}`];
    if (value === undefined) return [];
    if (path[0] !== "*") return [{ path, value, origin }];
    if (topics.length === 0)
      throw new ConfigError(`${origin} applies to the queues made by --topic, and there is none`);
    return topics.map((queue) => ({ path: ["queues", queue, ...path.slice(1)], value, origin }));
  });
  const ofVariables = settingsOfVariables(
    sources.variables,
    {
      topics,
      queues: [...keysUnder("queues"), ...topics],
      tokensInFile: keysUnder("auth", "tokens").size,
      usedByFile: file?.variables ?? new Set(),
    },
    notes,
  );
  const ofTopics = topics.map((name) => ({
    path: ["queues", name, "topics"],
    value: name,
    origin: topic?.origin ?? "",
  }));
  return [ofTopics, ...ofVariables, [...(sources.flags.topic === undefined ? [] : ofTopics), ...ofFlags]];
}

/** AWS's own variables give the region where the brokers' names do not, as behind a private name. */
function addAwsRegion(layers: Layers, variables: Environment): void {
  const origin = variables.AWS_REGION ? "AWS_REGION" : "AWS_DEFAULT_REGION";
  const [path, value] = [["kafka", "sasl", "region"], variables[origin]];
  const isAws = /^aws.msk.iam$/i.test(String(layers.valueAt(["kafka", "sasl", "mechanism"])).trim());
  if (isAws && value && !layers.valueAt(path) && !layers.brokers().some(regionOfBroker))
    layers.add([{ path, value, origin }]);
}
