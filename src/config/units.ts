/** What is wrong with one value, in words that follow its key. */
export class ValueError extends Error {}

const DURATION_UNITS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
/** Weeks are read and never written, since an earlier release may read what this one stores. */
const READ_UNITS = new Map([...Object.entries(DURATION_UNITS), ["w", 7 * 86_400_000]]);
const ISO_DURATION = /^p([\d.]+w)?([\d.]+d)?(?:t(?=.)([\d.]+h)?([\d.]+m)?([\d.]+s)?)?$/;
const DURATION_WORDS: readonly [RegExp, string][] = [
  [/^(msecs?|millis(econds?)?)$/, "ms"],
  [/^(secs?|seconds?)$/, "s"],
  [/^(mins?|minutes?)$/, "m"],
  [/^(hrs?|hours?)$/, "h"],
  [/^days?$/, "d"],
  [/^(wks?|weeks?)$/, "w"],
];
const SIZE_UNITS = new Map(
  Object.entries({
    "": 1,
    b: 1,
    kb: 1e3,
    mb: 1e6,
    gb: 1e9,
    kib: 2 ** 10,
    mib: 2 ** 20,
    gib: 2 ** 30,
    ki: 2 ** 10,
    mi: 2 ** 20,
    gi: 2 ** 30,
    k: 2 ** 10,
    m: 2 ** 20,
    g: 2 ** 30,
  }),
);

export function quote(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text);
}

/** Milliseconds, from the likes of `30s`, `30 s`, `1.5m`, `1h30m` and ISO 8601's `PT30S`. */
export function parseDuration(text: string): number {
  const written = ungrouped(text.replace(/(?<=\d)\s+(?=\D)|(?<=\D)\s+(?=\d)/g, "").toLowerCase());
  const compact = ISO_DURATION.exec(written)?.slice(1).join("") ?? written;
  if (/^0+(\.0+)?$/.test(compact)) return 0;
  if (/^p[^t]*\d[ym]|^[\d.]+(y|yrs?|years?|mo|months?)$/.test(compact))
    throw new ValueError(
      `${quote(text)} is in months or years, which vary in length: write days, as in 30d, or minutes, as in 5m or PT5M`,
    );
  if (/^[\d.]+$/.test(compact))
    throw new ValueError(`${quote(text)} has no unit: write ${compact}s for seconds or ${compact}ms for milliseconds`);
  const parts = [...compact.matchAll(/(\d+(?:\.\d+)?|\.\d+)([a-z]+)/gy)];
  const total = parts.reduce((sum, [, amount, word = ""]) => {
    const unit = DURATION_WORDS.find(([pattern]) => pattern.test(word))?.[1] ?? word;
    return sum + Number(amount) * Number(READ_UNITS.get(unit));
  }, 0);
  if (compact === "" || parts.map(([part]) => part).join("") !== compact || Number.isNaN(total)) {
    throw new ValueError(`${quote(text)} is not a duration, such as 250ms, 30s, 5m, 12h or 7d`);
  }
  return Math.round(total);
}

export function formatDuration(ms: number): string {
  const [unit, size] = Object.entries(DURATION_UNITS).findLast(([, each]) => ms >= each && ms % each === 0) ?? [
    "ms",
    1,
  ];
  return `${ms / size}${unit}`;
}

/** Bytes. `MB` is 10^6. `MiB` is 2^20, and so is `M`, as it is to Java and Docker. */
export function parseSize(text: string): number {
  const [, amount, unit = ""] =
    /^((?:\d+(?:\.\d+)?|\.\d+)(?:e\+?\d+)?)\s*([a-z]*)$/.exec(ungrouped(text.toLowerCase())) ?? [];
  const size = SIZE_UNITS.get(unit);
  if (amount === undefined || size === undefined)
    throw new ValueError(`${quote(text)} is not a size, such as 512KiB, 128MiB or 1GB`);
  return Math.round(Number(amount) * size);
}

export function formatSize(bytes: number): string {
  const [unit, size] = Object.entries({ KiB: 2 ** 10, MiB: 2 ** 20, GiB: 2 ** 30 }).findLast(
    ([, each]) => bytes % each === 0,
  ) ?? ["B", 1];
  return `${bytes / size}${unit}`;
}

/** Milliseconds since 1970, from an ISO 8601 time that says its zone. */
export function parseTime(text: string): number {
  const [, date, time, zone] =
    /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?))?\s*(Z|[+-]\d\d:?\d\d)?$/i.exec(text) ?? [];
  if (date !== undefined && zone === undefined) {
    throw new ValueError(
      `${quote(text)} has no time zone: write ${date}T${time ?? "00:00:00"}Z for UTC, or end it with an offset such as +02:00`,
    );
  }
  const ms = Date.parse(`${date}T${time ?? "00:00"}${zone?.toUpperCase()}`);
  // Date.parse rolls 30 February over into March.
  if (!(ms >= 0) || !new Date(`${date}T00:00Z`).toISOString().startsWith(date as string)) {
    throw new ValueError(`${quote(text)} is not a time since 1970, such as 2030-01-31T08:00:00Z`);
  }
  return ms;
}

export function ranged(
  parse: (text: string) => number,
  min: number,
  max: number,
  format: (value: number) => string,
): (text: string) => number {
  return (text) => {
    const value = parse(text);
    if (value < min || value > max)
      throw new ValueError(`${quote(text)} is out of range: it must be from ${format(min)} to ${format(max)}`);
    return value;
  };
}

export function matching(pattern: RegExp, what: string): (text: string) => string {
  return (text) => {
    if (!pattern.test(text)) throw new ValueError(`${quote(text)} is not ${what}`);
    return text;
  };
}

/** Without the underscores of `10_000`. */
function ungrouped(text: string): string {
  return text.replace(/(?<=\d)_(?=\d)/g, "");
}

export function parseDecimal(text: string, what = "a number"): number {
  if (/^\d+(,\d+)+$/.test(text))
    throw new ValueError(`${quote(text)} has a comma, which could group digits or start a fraction: write 1000 or 1.5`);
  if (!/^[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?$/i.test(ungrouped(text)))
    throw new ValueError(`${quote(text)} is not ${what}`);
  return Number(ungrouped(text));
}

/** Also from `7.0` and `1e+06`, which is how templates and JSON writers print whole numbers. */
export function parseWhole(text: string): number {
  if (/^[1-9]\d{0,2}\.000$/.test(text))
    throw new ValueError(`${quote(text)} could be ${Number(text)} or ${Number(text) * 1000}: write it with no dot`);
  const value = parseDecimal(text, "a whole number");
  if (Number.isFinite(value) && !Number.isInteger(value)) throw new ValueError(`${quote(text)} is not a whole number`);
  return value;
}
