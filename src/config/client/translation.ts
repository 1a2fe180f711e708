import { dirname } from "node:path";
import type { Given } from "../given.js";
import { formAt } from "../setting-tree.js";
import type { Property } from "./properties.js";

/** What a template or a config provider was meant to replace. Any other text is a password as it stands. */
const PLACEHOLDER = /^(\$\{.+\}|\{\{.+\}\}|<[\w -]+>|\$[A-Z][A-Z\d]*(_[A-Z\d]+)+)$/s;

/** A client file's properties on their way to Sublet's settings. Each is taken once, and what is left is accounted for. */
export class Translation {
  readonly givens: Given[] = [];
  readonly refusals: string[] = [];
  private readonly left: Map<string, Property>;

  constructor(
    private readonly path: string,
    properties: readonly Property[],
  ) {
    // As in both dialects, the last line with a key wins.
    this.left = new Map(properties.map((property) => [property.key, property]));
  }

  get untaken(): Property[] {
    return [...this.left.values()];
  }

  /** Takes a property under any of its names. One with no value counts as absent. */
  take(...keys: string[]): Property | undefined {
    const found = keys.flatMap((key) => this.takeEvenEmpty(key) ?? []).filter(({ value }) => value !== "");
    const [first] = found;
    for (const other of found)
      if (first !== undefined && other.value !== first.value)
        this.refuse(other, `differs from ${first.key}, which means the same: keep one of them`);
    return first;
  }

  takeEvenEmpty(key: string): Property | undefined {
    const property = this.left.get(key);
    this.left.delete(key);
    return property;
  }

  /** Sets the key below `kafka`, such as `tls.ca`, to the property's value or to what that comes to. */
  give(key: string, property: Property | undefined, value = property?.value): void {
    if (property === undefined || value === undefined) return;
    const path = ["kafka", ...key.split(".")];
    const variable = `SUBLET_${path
      .join("_")
      .replace(/(?<=[a-z])[A-Z]/g, "_$&")
      .toUpperCase()}`;
    const advice = path.length > 3 ? "" : `, or set ${variable}`;
    this.givens.push({
      path: formAt(path) === "secret" ? [...path, "asIs"] : path,
      value,
      origin: this.originOf(property),
      folder: dirname(this.path),
      ...(PLACEHOLDER.test(value) && {
        fault: `is a placeholder, and Sublet expands nothing in this file. Write the value itself${advice}`,
      }),
    });
  }

  refuse(property: Property, why: string): void {
    this.refusals.push(`${this.originOf(property)}: ${why}`);
  }

  originOf({ key, line }: Property): string {
    return `${this.path}:${line}: ${key}`;
  }
}
