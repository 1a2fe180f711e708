import type { Stage } from "./stage.js";
import type { Surroundings } from "./sublet.js";

/** Keeps a server's warnings. An error that carries an exception, or speaks of a bug, fails the run. */
export function serverLogger(stage: Stage, name: string, bindings: object = {}): Surroundings["logger"] {
  const { judge, warnings } = stage;
  const write = (level: string) => (first: string | object, second?: string) => {
    if (level === "info" && judge.trace === undefined) return;
    const [facts, text] = typeof first === "string" ? [{}, first] : [first, second ?? ""];
    const exception = first instanceof Error ? first : (facts as { err?: Error }).err;
    judge.trace?.(`${name} logs ${level}: ${text} ${JSON.stringify({ ...bindings, ...facts })}`);
    if (/what was finished above it runs again/.test(text)) judge.stateLost({ ...bindings, ...facts } as never);
    if (level !== "info") warnings.push(text);
    if (level === "error" && (exception !== undefined || /fault in Sublet|\bbug\b/.test(text)))
      judge.fail("bug", `${name} logged "${text}": ${exception?.stack}`);
  };
  const ignore = () => {};
  return {
    trace: ignore,
    debug: ignore,
    info: write("info"),
    warn: write("warn"),
    error: write("error"),
    fatal: write("error"),
    isLevelEnabled: (level: string) => level !== "trace" && level !== "debug",
    child: (more: object) => serverLogger(stage, name, { ...bindings, ...more }),
  } as unknown as Surroundings["logger"];
}
