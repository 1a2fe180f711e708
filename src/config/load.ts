import { ConfigError } from "./config-error.js";
import { readConfigFile } from "./config-file.js";
import { isNear, nearest } from "./fields.js";
import { OVERRIDES, variableOf } from "./overrides.js";
import { type Config, configSchema } from "./schema.js";

const MAX_COMPLAINTS = 10;

export interface Sources {
  /** By flag name, without the dashes in front. Several topics are joined by commas. */
  readonly flags: Readonly<Record<string, string | undefined>>;
  readonly variables: Readonly<Record<string, string | undefined>>;
}

type Tree = Record<string, unknown>;

/** Merges flags over variables over the file. Throws a ConfigError that says where each wrong value came from. */
export function loadConfig({ flags, variables }: Sources): Config {
  const given = (flag: string): { value: string; origin: string } | undefined => {
    if (flags[flag] !== undefined) return { value: flags[flag], origin: `--${flag}` };
    const value = variables[variableOf(flag)];
    return value === undefined || value === "" ? undefined : { value, origin: variableOf(flag) };
  };
  const path = given("config")?.value;
  const file = path === undefined ? undefined : readConfigFile(path, variables);
  const tree: Tree = file?.values ?? {};
  const origins = new Map<string, string>();
  const set = (keys: readonly string[], value: string, origin: string): void => {
    put(tree, keys, value);
    origins.set(JSON.stringify(keys), origin);
  };

  const topic = given("topic");
  const topics = topic?.value.split(",").map((name) => name.trim()) ?? [];
  for (const name of topics) {
    set(["queues", name, "topics"], name, topic?.origin ?? "");
    if (file === undefined) origins.set(JSON.stringify(["queues", name]), topic?.origin ?? "");
  }
  for (const { flag, path: keys } of OVERRIDES) {
    const found = given(flag);
    if (found === undefined) continue;
    if (keys[0] !== "*") set(keys, found.value, found.origin);
    else if (topics.length === 0)
      throw new ConfigError(`${found.origin} applies to the queues made by --topic, and there is none`);
    else for (const name of topics) set(["queues", name, ...keys.slice(1)], found.value, found.origin);
  }

  const result = configSchema.safeParse(tree);
  if (result.success) return result.data;
  const complaints = result.error.issues.slice(0, MAX_COMPLAINTS).map((issue) => {
    const keys = issue.code === "unrecognized_keys" ? [...issue.path, issue.keys[0] ?? ""] : issue.path;
    const origin =
      keys.map((_, end) => origins.get(JSON.stringify(keys.slice(0, end + 1)))).findLast(Boolean) ?? file?.locate(keys);
    const name = keys.filter((key) => typeof key === "string").join(".");
    const flag =
      issue.message === "is required"
        ? OVERRIDES.find((override) => override.path.join(".") === name)?.flag
        : undefined;
    const advice = flag === undefined ? "" : ` (or give --${flag}, or ${variableOf(flag)})`;
    return `${origin === undefined ? "" : `${origin}: `}${name}: ${issue.message}${advice}`;
  });
  throw new ConfigError(complaints.join("\n"));
}

function put(tree: Tree, [key = "", ...rest]: readonly string[], value: string): void {
  const inner = Object.hasOwn(tree, key) ? tree[key] : undefined;
  const branch = typeof inner === "object" && inner !== null && !Array.isArray(inner) ? (inner as Tree) : {};
  if (rest.length > 0) put(branch, rest, value);
  Object.defineProperty(tree, key, { value: rest.length > 0 ? branch : value, enumerable: true, configurable: true });
}

/** Variables that look like slips. Others are let be, since Kubernetes sets the likes of SUBLET_PORT by itself. */
export function misspeltVariables(variables: Sources["variables"]): string[] {
  const known = ["config", "topic", ...OVERRIDES.map(({ flag }) => flag)].map(variableOf);
  return Object.keys(variables)
    .filter((name) => name.startsWith("SUBLET_") && !known.includes(name) && isNear(name, nearest(name, known)))
    .map((name) => `${name} is ignored: the nearest variable is ${nearest(name, known)}`);
}
