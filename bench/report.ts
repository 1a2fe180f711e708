import type { Sample } from "./rig.js";

export interface CaseResult {
  readonly name: string;
  readonly title: string;
  readonly limit?: number | undefined;
  readonly bases?: Readonly<Record<string, readonly string[]>> | undefined;
  readonly compared?: readonly string[] | undefined;
  /** Each contender's runs, after the warm-up. Ratios are taken against the first, unless `bases` names others. */
  readonly samples: Readonly<Record<string, readonly Sample[]>>;
}

/** The figures that get a ratio. The first that a run has gets the spread. */
const COMPARED = ["rate", "p50Ms", "p99Ms", "takeoverMs"];

export function median(samples: readonly Sample[] | undefined, figure: string): number | undefined {
  const values = (samples ?? []).flatMap((sample) => sample[figure] ?? []).sort((a, b) => a - b);
  return values[values.length >> 1];
}

export function round(value: number): string {
  return Number(value.toPrecision(3)).toLocaleString("en-US", { maximumFractionDigits: 2 });
}

function row(
  { title, limit, bases, compared = COMPARED, samples }: CaseResult,
  label: string,
  index: number,
): string[] {
  const own = samples[label] ?? [];
  const [first] = Object.values(samples);
  const of = (figure: string): number | undefined => median(own, figure);
  const show = (figure: string, unit = ""): string =>
    of(figure) === undefined ? "" : `${round(of(figure) as number)}${unit}`;
  const ratio = (figure: string, base: readonly Sample[] | undefined): string => {
    const [mine, theirs] = [of(figure), median(base, figure)];
    return index > 0 && mine !== undefined && theirs ? (mine / theirs).toFixed(2) : "";
  };
  const present = (parts: string[], between: string): string => parts.filter((part) => part !== "").join(between);
  const ratios = (base: readonly Sample[] | undefined): string =>
    present(
      compared.map((figure) => ratio(figure, base)),
      ", ",
    );
  const namedRatios = bases?.[label]?.map((base) => ratios(samples[base]) && `${ratios(samples[base])} × (${base})`);
  const main = COMPARED.find((figure) => of(figure) !== undefined) ?? "rate";
  const values = own.flatMap((sample) => sample[main] ?? []);
  const result = present(
    [
      show("rate", "/s"),
      limit === undefined ? "" : `${Math.round(((of("rate") as number) / limit) * 100)}% of the limit`,
      show("p50Ms", " ms p50"),
      show("p99Ms", " ms p99"),
      show("mostMs", " ms at most"),
      of("passed") === undefined ? "" : `stops after ${of("passed")?.toLocaleString("en-US")}`,
      show("pauseMs", " ms longest pause"),
      show("takeoverMs", " ms to the first lease"),
      show("bufferMiB", " MiB of the budget at the end"),
      show("bytesEach", " bytes"),
      show("corePercent", "% of a core"),
      of("lateHeapMiB") === undefined
        ? ""
        : `worker heap ${show("earlyHeapMiB")} MiB at a tenth, ${show("lateHeapMiB")} at the end`,
    ],
    ", ",
  );
  return [
    index === 0 ? title : "",
    of("consumers") === undefined ? label : `${label} (${of("consumers")} × ${of("batch")})`,
    result,
    values.length > 1 ? `${round(Math.min(...values))} to ${round(Math.max(...values))}` : "",
    namedRatios === undefined ? ratios(first) : present(namedRatios, ", "),
    ...["serverUs", "clientUs", "brokerUs", "serverMiB", "clientMiB"].map((figure) => show(figure)),
  ];
}

/** A Markdown table. */
export function table(results: readonly CaseResult[]): string {
  const head = [
    "Case",
    "Run",
    "Median",
    "Spread",
    "Ratio",
    "Server µs",
    "Client µs",
    "Broker µs",
    "Server MiB",
    "Client MiB",
  ];
  const rows = results.flatMap((result) =>
    Object.keys(result.samples).map((label, index) => row(result, label, index)),
  );
  return [head, head.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
}
