const MAX_LISTED = 8;

/** As in "1 broker" and "3 brokers". */
export function counted(count: number, one: string, many = `${one}s`): string {
  return `${count.toLocaleString("en-US")} ${count === 1 ? one : many}`;
}

/** As in "a, b and c". A long list is cut short. */
export function listed(items: readonly (string | number)[], conjunction = "and"): string {
  const shown =
    items.length > MAX_LISTED ? [...items.slice(0, MAX_LISTED), `${items.length - MAX_LISTED} more`] : items;
  return shown.length < 2 ? shown.join("") : `${shown.slice(0, -1).join(", ")} ${conjunction} ${shown.at(-1)}`;
}

/** Completes "Set …". */
export function onEveryBroker(settings: Readonly<Record<string, number>>): string {
  const pairs = Object.entries(settings).map(([key, value]) => `${key}=${value}`);
  const variables = Object.keys(settings).map((key) => `KAFKA_${key.toUpperCase().replaceAll(".", "_")}`);
  return `${listed(pairs)} on every broker (${listed(variables)} in Docker), and restart it.`;
}

const UNITS = [
  ["d", 86_400_000],
  ["h", 3_600_000],
  ["m", 60_000],
  ["s", 1000],
] as const;

/** To one decimal place, in the largest unit that fits. */
export function roughDuration(ms: number): string {
  const [unit, size] = UNITS.find(([, each]) => ms >= each) ?? ["ms", 1];
  return `${Math.round((ms / size) * 10) / 10}${unit}`;
}
