import { flagOrVariable, loadConfig, type Sources } from "../../config/load.js";
import type { Config } from "../../config/schema.js";
import { quote } from "../../config/units.js";
import { ConfigError } from "../../core/config-error.js";
import { compileFilter, FilterError, MAX_FILTER_CHARS } from "../../core/filter.js";
import type { Filter } from "../../core/policy.js";
import { LogError } from "../../log/log-error.js";
import type { QueueSettings } from "../../queue/index.js";
import { printJson } from "../admin/output.js";
import { CommandError } from "../terminal.js";
import { readRecent } from "./recent-messages.js";
import { describeReport, summarize } from "./report.js";
import { readSamples, type SampleFlags } from "./sample-messages.js";
import { type Trials, tryMessage } from "./trial.js";

const EXIT = { clean: 0, incomplete: 1, deadLetters: 2 };
const MAX_NAMED_QUEUES = 10;
/** Never connected to. */
const STAND_IN_BROKER = "127.0.0.1:9092";

export interface TestFlags extends SampleFlags {
  readonly queue?: string;
  readonly limit: number;
  readonly file?: string;
  readonly json?: boolean;
}

interface Tested extends Trials {
  readonly source: string;
}

/** Prints what a filter would do, and returns the exit code. */
export async function testFilter(expression: string | undefined, flags: TestFlags, settings: Sources): Promise<number> {
  const { source, ...trials } =
    flags.file === undefined
      ? await testOnKafka(expression, flags, settings)
      : await testOnFile(expression, flags.file, flags, settings);
  const report = summarize(source, trials);
  if (flags.json) printJson(report);
  else console.log(describeReport(report));
  if (report.deadLettered > 0) return EXIT.deadLetters;
  return report.problems.length > 0 ? EXIT.incomplete : EXIT.clean;
}

async function testOnKafka(expression: string | undefined, flags: TestFlags, settings: Sources): Promise<Tested> {
  if (flags.key !== undefined || flags.header !== undefined)
    throw new CommandError("--key and --header go with --file. Messages from Kafka have their own");
  if (flags.split !== undefined) throw new CommandError("--split goes with --file");
  const config = loadConfig(settings);
  const queue = chooseQueue(config, flags.queue ?? topicOf(settings));
  const source = expression ?? filterOf(queue);
  const filter = compile(source);
  const { kafkaLog } = await import("../server.js");
  const log = kafkaLog(config);
  try {
    const wanted = { config, queue, limit: flags.limit, timeoutMs: flags.timeout };
    const trials = await readRecent(log, wanted, (message, place) => tryMessage(filter, message, place.topic, place));
    return { source, ...trials };
  } catch (error) {
    if (!(error instanceof LogError)) throw error;
    throw new CommandError(error.kind === "unreachable" ? `${error.message}. Is Kafka running?` : error.message);
  } finally {
    log.close();
  }
}

/** An expression alone needs no settings, and nothing here needs brokers. */
async function testOnFile(
  expression: string | undefined,
  path: string,
  flags: TestFlags,
  settings: Sources,
): Promise<Tested> {
  const topics = [
    ...new Set(
      topicOf(settings)
        ?.split(",")
        .map((name) => name.trim()),
    ),
  ];
  if (topics.length > 1 && flags.queue === undefined)
    throw new CommandError("the messages of --file have one topic. Give one --topic, or choose one with --queue");
  const onlyTopic = topics.length === 1 ? topics[0] : undefined;
  const given = expression ?? (flags.queue === undefined ? settings.flags.filter : undefined);
  const needsQueue = given === undefined || flags.queue !== undefined;
  if (needsQueue && flagOrVariable(settings, "config") === undefined && !topicOf(settings))
    throw new CommandError("give an expression with no --queue, or --config with a queue that has a filter");
  const queue = needsQueue ? chooseQueue(loadWithoutKafka(settings), flags.queue ?? onlyTopic) : undefined;
  const source = given ?? filterOf(queue as QueueSettings);
  const filter = compile(source);
  const topic = onlyTopic ?? (queue?.source.kind === "topics" ? queue.source.topics[0] : undefined) ?? "";
  const samples = await readSamples(path, flags);
  return {
    source,
    trials: samples.map(({ line, message }) => tryMessage(filter, message, topic, { line })),
    problems: [],
  };
}

/** The settings must name brokers to be valid. Their own are tried first, since other settings can follow from them. */
function loadWithoutKafka(settings: Sources): Config {
  try {
    return loadConfig(settings);
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    return loadConfig({ ...settings, flags: { ...settings.flags, brokers: STAND_IN_BROKER } });
  }
}

function topicOf(settings: Sources): string | undefined {
  return flagOrVariable(settings, "topic")?.value.trim() || undefined;
}

function chooseQueue({ queues }: Config, name: string | undefined): QueueSettings {
  if (queues.length === 0) throw new CommandError("say what to read: give --topic, --config with a queue, or --file");
  const chosen = name === undefined && queues.length === 1 ? queues[0] : queues.find((queue) => queue.name === name);
  if (chosen !== undefined) return chosen;
  const names = queues.slice(0, MAX_NAMED_QUEUES).map((queue) => queue.name);
  const choice = `Choose one with --queue: ${names.join(", ")}${queues.length > names.length ? ", …" : ""}`;
  // Several topics come joined by commas, and each has made a queue.
  const why = name === undefined || name.includes(",") ? "several queues" : `no queue ${quote(name)}`;
  throw new CommandError(`the settings have ${why}. ${choice}`);
}

function filterOf({ name, filterSource }: QueueSettings): string {
  if (filterSource !== "") return filterSource;
  throw new CommandError(`queue "${name}" has no filter. Give one to try, as in: sublet filter test 'value.total > 0'`);
}

function compile(source: string): Filter {
  if (source.trim() === "") throw new CommandError("the expression is empty");
  if (source.length > MAX_FILTER_CHARS)
    throw new CommandError(`a filter must be at most ${MAX_FILTER_CHARS} characters`);
  try {
    return compileFilter(source);
  } catch (error) {
    throw error instanceof FilterError ? new CommandError(`the filter is not valid: ${error.message}`) : error;
  }
}
