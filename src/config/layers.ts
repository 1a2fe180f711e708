import { BROKER_SEPARATOR, protocolsOf } from "./addresses.js";
import { flag, itemsOf, unbracketed } from "./fields.js";
import type { Given } from "./given.js";
import { formAt, type Path, settingAt } from "./setting-tree.js";

type Branch = Record<string | number, unknown>;

/** Other ways to say the same thing. Giving a key takes the place of these, where a lower layer gave them. */
const RIVALS: readonly (readonly [readonly string[], readonly string[]])[] = [
  ...["password", "secret", "peerSecret", "keyPassword", "keystorePassword", "truststorePassword", "token"].map(
    (key) => [[key], [`${key}File`]] as const,
  ),
  [["tokenUrl"], ["token", "tokenFile"]],
  [["jwksUrl"], ["secret", "secretFile"]],
  [["profile"], ["roleArn"]],
  [["truststore"], ["ca"]],
  [["keystore"], ["cert", "key"]],
];

function isBranch(value: unknown): value is Branch {
  return typeof value === "object" && value !== null;
}

function isSecret(path: Path): boolean {
  return formAt(path)?.startsWith("secret") ?? false;
}

function idOf(path: Path): string {
  return JSON.stringify(path);
}

/** The settings of all sources, each laid over those before it, key by key. It remembers where each came from. */
export class Layers {
  readonly tree: Branch = {};
  private readonly places = new Map<string, { given: Given; layer: number }>();
  private layer = 0;

  add(givens: readonly Given[]): void {
    const hadTls = protocolsOf(this.brokers()).some(({ hasTls }) => hasTls);
    this.layer++;
    for (const given of givens) this.put(given);
    // Other addresses for a cluster that SSL:// named must not send its password in the clear.
    if (hadTls && protocolsOf(this.brokers()).length === 0 && !this.valueAt(["kafka", "tls"]))
      this.put({ path: ["kafka", "tls"], value: "true", origin: this.originOf(["kafka", "brokers"]) ?? "" });
  }

  valueAt(path: Path): unknown {
    return path.reduce<unknown>((at, key) => (isBranch(at) && Object.hasOwn(at, key) ? at[key] : undefined), this.tree);
  }

  /** The texts that are still in force. */
  inForce(): Given[] {
    return [...this.places.values()]
      .map(({ given }) => given)
      .filter(({ path, value }) => this.valueAt(path) === value);
  }

  /** That of a setting, or of the nearest section around it that was given. */
  originOf(path: readonly PropertyKey[]): string | undefined {
    const places = path.map((_, end) => this.places.get(JSON.stringify(path.slice(0, end + 1))));
    return places.findLast(Boolean)?.given.origin;
  }

  brokers(): string[] {
    return [this.valueAt(["kafka", "brokers"])]
      .flat()
      .flatMap((text) => (typeof text === "string" ? itemsOf(text, BROKER_SEPARATOR) : []));
  }

  private put(given: Given): void {
    const { path } = given;
    const before = this.valueAt(path);
    const setting = settingAt(path);
    const isList = setting?.kind === "value" && setting.isList;
    const value = isList && typeof given.value === "string" ? unbracketed(given.value) : given.value;
    const isSwitchedOn = setting?.kind === "section" && setting.isSwitch && flag.safeParse(value).data === true;
    const isFromFile = given.folder !== undefined;
    if ((value === "" && isFromFile && before !== undefined) || (isSwitchedOn && isBranch(before))) return;
    let branch = this.tree;
    path.forEach((key, depth) => {
      const place = path.slice(0, depth + 1);
      const inner = Object.hasOwn(branch, key) ? branch[key] : undefined;
      const isLast = depth === path.length - 1;
      const wantsList = isLast
        ? typeof value !== "string" && value.opens === "list"
        : typeof path[depth + 1] === "number";
      // A list replaces another whole, and so does a secret's wrapper.
      const isKept =
        isBranch(inner) &&
        Array.isArray(inner) === wantsList &&
        !(isLast && wantsList) &&
        !(isSecret(place) && this.layerOf(place) < this.layer);
      const next = isLast && typeof value === "string" ? value : isKept ? inner : wantsList ? [] : {};
      Object.defineProperty(branch, key, { value: next, enumerable: true, configurable: true, writable: true });
      // No one setting is to blame for what is missing from these.
      const isShared = depth === 0 && ["kafka", "queues", "limits"].includes(String(key));
      if (isLast || (!isKept && !isShared))
        this.places.set(idOf(place), {
          given: isLast ? { ...given, value } : { ...given, value: { opens: "section" } },
          layer: this.layer,
        });
      if (next !== "" && next !== inner) this.dropRivals(branch, place);
      if (isBranch(next)) branch = next;
    });
  }

  private layerOf(path: Path): number {
    return this.places.get(idOf(path))?.layer ?? Infinity;
  }

  private dropRivals(branch: Branch, path: Path): void {
    const [around, key] = [path.slice(0, -1), String(path.at(-1))];
    if (settingAt(around)?.kind !== "section") return;
    const rivals = RIVALS.flatMap(([these, those]) => (these.includes(key) ? those : those.includes(key) ? these : []));
    for (const rival of rivals) if (this.layerOf([...around, rival]) < this.layer) delete branch[rival];
  }
}
