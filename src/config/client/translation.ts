import { dirname } from "node:path";
import type { Given } from "../given.js";
import { EXACT } from "../secret-field.js";
import { formAt } from "../setting-tree.js";
import { variableAt } from "../setting-variables.js";
import type { Property } from "./properties.js";

/** What a template or a config provider was meant to replace. Any other text is a password as it stands. */
export const PLACEHOLDER = /^(\$\{.+\}|\{\{.+\}\}|<[\w -]+>|\$[A-Z][A-Z\d]*(_[A-Z\d]+)+)$/s;

/** A client file's properties on their way to Sublet's settings. Each is taken once, and what is left is accounted for. */
export class Translation {
  readonly givens: Given[] = [];
  readonly refusals: string[] = [];
  readonly ignored: Property[] = [];
  private readonly all: ReadonlyMap<string, Property>;
  private readonly left: Map<string, Property>;

  constructor(
    readonly path: string,
    properties: readonly Property[],
  ) {
    // As in both dialects, the last line with a key wins.
    this.all = new Map(properties.map((property) => [property.key, property]));
    this.left = new Map(this.all);
  }

  written(key: string): string | undefined {
    return this.all.get(key)?.value;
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
    const advice = path.length > 3 ? "" : `, or set ${variableAt(path)}`;
    this.givens.push({
      path: formAt(path) === "secret" ? [...path, EXACT] : path,
      value,
      origin: this.originOf(property),
      folder: dirname(this.path),
      ...(["pem", "key"].includes(formAt(path) ?? "") &&
        /^[A-Za-z]:[^\\/]/.test(value) && { fault: "to Java a backslash is an escape: write \\\\ or / in a path" }),
      ...(PLACEHOLDER.test(value) && {
        fault: `is a placeholder, and Sublet expands nothing in this file. Write the value itself${advice}`,
      }),
    });
  }

  ignore(property: Property | undefined): void {
    if (property !== undefined) this.ignored.push(property);
  }

  refuse(property: Property, why: string): void {
    this.refusals.push(`${this.originOf(property)}: ${why}`);
  }

  originOf({ key, line }: Property): string {
    return `${this.path}:${line}: ${key}`;
  }
}
