import { type CaseResult, median, round } from "./report.js";

const CHARTED = ["drain", "large", "jobs", "uneven"];
const COLOURS: Readonly<Record<string, string>> = {
  "Sublet, workBatch": "#134e4a",
  Sublet: "#0f766e",
  "share groups": "#94a3b8",
  kafkajs: "#cbd5e1",
};
const [WIDTH, BARS_LEFT, BARS_WIDTH, ROW] = [750, 140, 400, 22];

/** The README's chart, as SVG. Each case has its own scale. */
export function chart(results: readonly CaseResult[]): string {
  const parts: string[] = [];
  let y = 12;
  for (const { title, samples } of results.filter(({ name }) => CHARTED.includes(name))) {
    const bars = Object.keys(COLOURS).flatMap((label) =>
      samples[label] ? [{ label, rate: median(samples[label], "rate") ?? 0 }] : [],
    );
    const most = Math.max(...bars.map(({ rate }) => rate));
    const base = median(samples["share groups"], "rate") ?? 1;
    parts.push(`<text x="16" y="${y + 16}" font-weight="600">${title}</text>`);
    y += ROW + 4;
    for (const { label, rate } of bars) {
      const width = Math.round((rate / most) * BARS_WIDTH);
      const ratio = label.startsWith("Sublet") ? ` (${(rate / base).toFixed(2)} × share groups)` : "";
      parts.push(
        `<text x="${BARS_LEFT - 8}" y="${y + 13}" text-anchor="end">${label}</text>`,
        `<rect x="${BARS_LEFT}" y="${y}" width="${width}" height="${ROW - 5}" rx="3" fill="${COLOURS[label]}"/>`,
        `<text x="${BARS_LEFT + width + 6}" y="${y + 13}">${round(rate)}/s${ratio}</text>`,
      );
      y += ROW;
    }
    y += 8;
  }
  const open = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH + 30} ${y + 4}" font-family="system-ui, sans-serif" font-size="13" fill="#1e293b">`;
  return [
    open,
    "<title>Messages a second</title>",
    '<rect width="100%" height="100%" rx="8" fill="#fff"/>',
    ...parts,
    "</svg>\n",
  ].join("\n");
}
