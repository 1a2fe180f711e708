import { dirname } from "node:path";
import { type Alias, isAlias, isMap, isNode, isScalar, isSeq, type Node, type Scalar, visit, type YAMLMap } from "yaml";
import { ConfigError } from "../core/config-error.js";
import { type Holding, SeenKeys, splitKey } from "./dotted-keys.js";
import { expansionRules } from "./expansion-rules.js";
import { flag } from "./fields.js";
import type { Given } from "./given.js";
import { SECRET_ADVICE } from "./secret-field.js";
import { type Path, settingAt } from "./setting-tree.js";
import { isUnexpandedReference } from "./unexpanded-reference.js";
import { ValueError } from "./units.js";
import { Variables } from "./variables.js";
import { type ParsedYaml, parseYaml } from "./yaml-text.js";

/** Aliases can make a small file stand for a huge one, or an endless one. */
const MAX_VALUES = 1_100_000;
const MAX_DEPTH = 20;

export interface FileText {
  readonly path: string;
  readonly text: string;
  /** Whether its encoding is a guess, which is good enough for comments. */
  readonly isGuessed: boolean;
}

export interface ConfigFile {
  readonly givens: readonly Given[];
  /** The variables that it refers to. */
  readonly variables: ReadonlySet<string>;
}

interface Entry {
  readonly key: string;
  readonly origin: string;
  readonly value: Node | undefined;
  readonly isMerged: boolean;
}

/** Reads YAML or JSON. `${NAME}` in a value is replaced after parsing, so a variable can never add settings. */
export function readConfigFile(file: FileText, variables: Readonly<Record<string, string | undefined>>): ConfigFile {
  return new Reader(file, new Variables(variables)).read();
}

function isEmpty(node: Node | undefined): boolean {
  if (!isScalar(node)) return node === undefined;
  return node.source === "" || (node.type === "PLAIN" && (node.source === "null" || node.source === "~"));
}

/** Follows aliases itself, so that a value is expanded by the rules of each setting where it ends up. */
class Reader {
  private readonly yaml: ParsedYaml;
  private readonly anchored = new Map<Alias, Node | undefined>();
  private readonly givens: Given[] = [];
  private readonly folder: string;
  private values = 0;

  constructor(
    private readonly file: FileText,
    private readonly variables: Variables,
  ) {
    this.yaml = parseYaml(file.path, file.text);
    this.folder = dirname(file.path);
  }

  read(): ConfigFile {
    const { document } = this.yaml;
    if (document?.contents) {
      if (!isMap(document.contents))
        throw new ConfigError(`${this.file.path} must hold settings, as "key: value" lines`);
      const anchors = new Map<string, Node>();
      visit(document, {
        Node: (_, node) => {
          if (isAlias(node)) this.anchored.set(node, anchors.get(node.source));
          else if (node.anchor !== undefined) anchors.set(node.anchor, node);
        },
      });
      this.readMap(document.contents, [], new SeenKeys());
    }
    return { givens: this.givens, variables: this.variables.used };
  }

  private refuse(node: Node, cause: string): never {
    throw new ConfigError(`${this.yaml.at(node.range?.[0])}: ${cause}`);
  }

  private resolve(node: unknown, depth: number): Node | undefined {
    if (!isNode(node)) return undefined;
    if (++this.values > MAX_VALUES || depth > MAX_DEPTH)
      this.refuse(
        node,
        `the file is more than ${MAX_DEPTH} deep or has more than ${MAX_VALUES} keys and values, with its aliases`,
      );
    if (!isAlias(node)) return node;
    return (
      this.anchored.get(node) ??
      this.refuse(node, "an alias (a value that starts with *) has no anchor. Put such a value in quotes")
    );
  }

  /** Merged keys come first, so that the map's own dotted keys go over them. */
  private entriesOf(map: YAMLMap, depth: number): Entry[] {
    const own: Entry[] = [];
    const merged: Entry[] = [];
    for (const pair of map.items) {
      const [key, value] = [this.resolve(pair.key, depth), this.resolve(pair.value, depth)];
      if (!isScalar(key)) {
        // An unquoted {{ NAME }} is a section whose key is a section. The setting then says what it wanted.
        own.push({ key: "{…}", origin: this.yaml.at(map.range?.[0]), value, isMerged: false });
        continue;
      }
      const text = this.yaml.textOf(key);
      if (key.type === "PLAIN" && /^\/[/*]/.test(text)) this.refuse(key, "a comment starts with #, in JSON too");
      if (key.type !== "PLAIN" || text !== "<<") {
        own.push({ key: text, origin: this.yaml.at(key.range?.[0]), value, isMerged: false });
        continue;
      }
      for (const source of isSeq(value) ? value.items.map((item) => this.resolve(item, depth)) : [value]) {
        if (!isMap(source)) return this.refuse(key, "<< takes a section, or a list of sections");
        for (const entry of this.entriesOf(source, depth + 1).reverse()) merged.push(entry);
      }
    }
    const taken = new Set(own.map(({ key }) => key));
    const inherited = merged.filter(({ key }) => !taken.has(key) && taken.add(key));
    return [...inherited.reverse().map((entry) => ({ ...entry, isMerged: true })), ...own];
  }

  private readMap(map: YAMLMap, path: Path, seen: SeenKeys): void {
    const within = settingAt(path);
    for (const { key, origin, value, isMerged } of this.entriesOf(map, path.length)) {
      // Under `queues`, x-ray is a queue's name.
      if (within?.kind === "section" && (key.startsWith("x-") || key === "$schema")) continue;
      const holding: Holding = isMap(value) ? "section" : isEmpty(value) ? "nothing" : "value";
      const place = [...path, ...splitKey(within, key, holding)];
      this.readValue(value, place, origin, isMerged ? new SeenKeys() : seen);
      // `kafka.tls: true` goes with any of that section's keys.
      const isOn = settingAt(place)?.kind === "section" && flag.safeParse(this.givens.at(-1)?.value).data;
      if (!isMerged && holding !== "nothing") seen.add(place, isOn ? "section" : holding, origin);
    }
  }

  private readValue(node: Node | undefined, path: Path, origin: string, seen: SeenKeys): void {
    const { folder } = this;
    if (isMap(node)) {
      this.givens.push({ path, value: { opens: "section" }, origin });
      this.readMap(node, path, seen);
    } else if (isSeq(node)) {
      this.givens.push({ path, value: { opens: "list" }, origin });
      node.items.forEach((item, index) => {
        const place = this.yaml.at(isNode(item) ? item.range?.[0] : node.range?.[0]);
        this.readValue(this.resolve(item, path.length), [...path, index], place, seen);
      });
    } else if (!isScalar(node)) this.givens.push({ path, value: "", origin });
    else {
      try {
        this.givens.push({ ...this.expand(node, path), origin, folder });
      } catch (error) {
        throw error instanceof ValueError ? this.refuse(node, error.message) : error;
      }
    }
  }

  private expand(node: Scalar, path: Path): Pick<Given, "path" | "value" | "isQuoted"> {
    const written = this.yaml.textOf(node);
    if (isEmpty(node) && !node.tag) return { path, value: "" };
    if (this.file.isGuessed && /[^\0-\x7f\xa0]/.test(written))
      throw new ValueError(
        "the file is neither UTF-8 nor UTF-16, so the letters in this value are in doubt: save it as UTF-8",
      );
    const rules = expansionRules(path);
    const { text, isWrittenOut } = this.variables.expand(written, rules);
    if (!rules.isSecret || !isWrittenOut) return { path, value: text, isQuoted: isWrittenOut && node.type !== "PLAIN" };
    // YAML drops a tag that it does not know, which would leave NAME as the secret of `!ENV NAME`.
    if (/^!./.test(node.tag ?? ""))
      throw new ValueError(`a secret that starts with ! is a tag to YAML, and tags are not read. ${SECRET_ADVICE}`);
    // Whoever writes `$${NAME}` has already said that it is plain text.
    const isEscaped = text !== written && isUnexpandedReference(text);
    return { path: isEscaped && !rules.isAsIs ? [...path, "asIs"] : path, value: text };
  }
}
