import { ADDED_SETTINGS, KEYS } from "../cluster/control/control-keys.js";
import type { Changes } from "../cluster/control/control-writer.js";
import { asLogError } from "../log/log-error.js";
import type { QueueSettings } from "../queue/index.js";

/** Settings by their keys in the file, such as "backoff.max", as the file would write them. */
export type SettingTexts = Readonly<Record<string, string>>;

/** Lays texts over a queue of the file, or over the defaults. Throws a LogError that names what is wrong. */
export type ResolveQueue = (name: string, texts: SettingTexts, base: QueueSettings | undefined) => QueueSettings;

export interface Listing {
  readonly settings: QueueSettings;
  readonly fromFile: boolean;
  /** What the API has set, and is in force. */
  readonly texts: SettingTexts;
  /** The keys that it has set, and that do not hold together with the rest. */
  readonly ignored: readonly string[];
  readonly paused: boolean;
}

export function settingChanges(name: string, texts: Readonly<Record<string, string | undefined>>): Changes {
  return new Map(Object.entries(texts).map(([key, text]) => [KEYS.setting(name, key), text]));
}

/**
 * The queues that there should be: the file's, then those made through the API, each with what the
 * API has set. Two replicas can each accept a change that conflicts with the other's. The later one is then reported
 * and ignored, in the same way on every replica, since `values` is in the order of the log.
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
    const isSetting = kind === "setting" || (kind === "added" && ADDED_SETTINGS.includes(setting));
    if (isSetting && typeof value === "string") texts.set(name, { ...texts.get(name), [setting]: value });
  }
  const listings = new Map<string, Listing>();
  for (const [name, base] of bases) {
    const own = texts.get(name) ?? {};
    let problem: string | undefined;
    for (const ignored of suspectsIn(Object.keys(own))) {
      const kept = Object.fromEntries(Object.entries(own).filter(([key]) => !ignored.includes(key)));
      try {
        const settings = base !== undefined && Object.keys(kept).length === 0 ? base : resolve(name, kept, base);
        listings.set(name, {
          settings,
          fromFile: base !== undefined,
          texts: kept,
          ignored,
          paused: values.has(KEYS.paused(name)),
        });
        break;
      } catch (error) {
        problem ??= asLogError(error).message;
      }
    }
    const what = listings.get(name)?.ignored.join(", ") ?? "all of them";
    if (problem !== undefined)
      complain(`queue ${name}: settings made through the API are ignored (${what}): ${problem}`);
  }
  return listings;
}

/** What to try leaving out: nothing, then each key, then more and more of them, the latest first. */
function* suspectsIn(keys: readonly string[]): Iterable<string[]> {
  yield [];
  for (const key of keys.toReversed()) yield [key];
  for (let count = 2; count <= keys.length; count++) yield keys.slice(-count);
}
