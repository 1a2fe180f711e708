import type { Changes } from "../cluster/control/control-writer.js";
import { LogError } from "../log/log-error.js";
import type { QueueSettings } from "../queue/queue-settings.js";

/** Settings by their keys in the file, such as "backoff.max", as the file would write them. */
export type SettingTexts = Readonly<Record<string, string>>;

/** Lays texts over a queue of the file, or over the defaults. Throws a LogError that names what is wrong. */
export type ResolveQueue = (name: string, texts: SettingTexts, base: QueueSettings | undefined) => QueueSettings;

export interface Listing {
  readonly settings: QueueSettings;
  readonly fromFile: boolean;
  readonly texts: SettingTexts;
  readonly paused: boolean;
}

// The keys of the control topic. A key for each setting lets two operators change different ones at once.
export const KEYS = {
  queue: (name: string) => `queue/${name}`,
  paused: (name: string) => `paused/${name}`,
  setting: (name: string, key: string) => `setting/${name}/${key}`,
  handledIn: (group: string) => `handled/${group}/`,
  handled: (group: string, topicId: string, partition: number) => `handled/${group}/${topicId}/${partition}`,
};

export function settingChanges(name: string, texts: Readonly<Record<string, string | undefined>>): Changes {
  return new Map(Object.entries(texts).map(([key, text]) => [KEYS.setting(name, key), text]));
}

/**
 * The queues that there should be: the file's, then those made through the API, each with what the
 * API has set. One whose settings do not hold together is reported, and falls back to the file's.
 */
export function readCatalog(
  file: readonly QueueSettings[],
  values: ReadonlyMap<string, unknown>,
  resolve: ResolveQueue,
  complain: (problem: string) => void,
): Map<string, Listing> {
  const bases = new Map<string, QueueSettings | undefined>(file.map((settings) => [settings.name, settings]));
  const texts = new Map<string, Record<string, string>>();
  for (const [key, value] of values) {
    const [kind, name = "", setting = ""] = key.split("/");
    if (kind === "queue" && !bases.has(name)) bases.set(name, undefined);
    if (kind === "setting" && typeof value === "string") texts.set(name, { ...texts.get(name), [setting]: value });
  }
  const listings = new Map<string, Listing>();
  for (const [name, base] of bases) {
    const own = texts.get(name) ?? {};
    let settings = base;
    try {
      if (base === undefined || texts.has(name)) settings = resolve(name, own, base);
    } catch (error) {
      if (!(error instanceof LogError)) throw error;
      complain(`queue ${name}: the settings made through the API are ignored: ${error.message}`);
    }
    if (settings !== undefined)
      listings.set(name, { settings, fromFile: base !== undefined, texts: own, paused: values.has(KEYS.paused(name)) });
  }
  return listings;
}
