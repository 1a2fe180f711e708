import { ConfigError } from "../core/config-error.js";
import { type Path, type Setting, settingsBelow } from "./setting-tree.js";

/** What a key has after it. It tells `queues.a.delay: 5s` from a queue whose name ends in `.delay`. */
export type Holding = "section" | "value" | "nothing";

/** The keys that one such as `backoff.initial` or `queues.orders.lease` stands for. Any other stays as it is. */
export function splitKey(within: Setting | undefined, key: string, holding: Holding): Path {
  if (within?.kind === "named") return holding === "value" ? splitName(within.each, key, holding) : [key];
  const dot = key.indexOf(".");
  if (within?.kind !== "section" || dot < 0) return [key];
  const [first, rest] = [key.slice(0, dot), key.slice(dot + 1)];
  const inner = within.keys.get(first);
  if (inner?.kind === "named") return [first, ...splitName(inner.each, rest, holding)];
  if (inner?.kind === "section") return [first, ...splitKey(inner, rest, holding)];
  return inner?.kind === "value" && inner.form === "pairs" ? [first, rest] : [key];
}

/** A name can have dots of its own, so the setting is looked for at the end. */
function splitName(each: Setting, key: string, holding: Holding): Path {
  const found = settingsBelow(each).find(
    ({ path, setting }) => key.endsWith(`.${path.join(".")}`) && (holding !== "section" || setting.kind === "section"),
  );
  if (found !== undefined) return [key.slice(0, -found.path.join(".").length - 1), ...found.path];
  // No queue is a single value, so the last part is a mistyped setting.
  const dot = holding === "value" ? key.lastIndexOf(".") : -1;
  return dot > 0 ? [key.slice(0, dot), key.slice(dot + 1)] : [key];
}

/** Dotted keys can give one setting twice, which YAML does not notice. */
export class SeenKeys {
  private readonly seen = new Map<string, { holding: Holding; origin: string }>();

  /** Throws a ConfigError for a second value, or for a value and a section under one key. */
  add(path: Path, last: Holding, origin: string): void {
    path.forEach((key, depth) => {
      const place = path.slice(0, depth + 1);
      // A list counts as one value, and is not entered again for its items.
      if (typeof key === "number" || typeof path[depth + 1] === "number") return;
      const holding = depth === path.length - 1 ? last : "section";
      const before = this.seen.get(JSON.stringify(place));
      if (before !== undefined && (before.holding === "value" || holding === "value"))
        throw new ConfigError(`${origin}: ${place.join(".")}: is also set at ${before.origin}`);
      this.seen.set(JSON.stringify(place), before ?? { holding, origin });
    });
  }
}
