import { setTimeout as sleep } from "node:timers/promises";
import { type Loaded, loadWithNotes } from "../config/load.js";
import type { Config } from "../config/schema.js";
import { formatAddress } from "../core/address.js";
import { DEMO_QUEUE, runDemo, TRY_QUEUE } from "../dev/demo.js";
import { KafkaUnavailable } from "../dev/kafka-jars.js";
import { startLocalKafka } from "../dev/local-kafka.js";
import { freePort, LOOPBACK } from "../dev/ports.js";
import { MemoryLog } from "../memory/memory-log.js";
import { createLogger } from "./logger.js";
import { showProgress } from "./progress.js";
import { kafkaLog, startServer } from "./server.js";
import { aborted, printable } from "./terminal.js";

const PARTITIONS = 3;
const USUAL_PORT = 7468;
const POLL_MS = 50;

export interface DevOptions {
  readonly flags: Record<string, string | undefined>;
  readonly demo: boolean;
  readonly memory: boolean;
}

export async function runDev(options: DevOptions, signal: AbortSignal): Promise<void> {
  // Wrong settings should show before the wait for Kafka.
  const { notes } = await configure(options, `${LOOPBACK}:1`);
  for (const { level, text } of notes) if (level === "warn") console.error(`warning: ${printable(text)}`);
  const kafka = options.memory
    ? undefined
    : await startLocalKafka(showProgress, signal).catch((error: unknown) => {
        if (signal.aborted) return undefined;
        if (!(error instanceof KafkaUnavailable)) throw error;
        console.error(`${error.message}, so this runs on an in-memory log, not on Kafka.`);
        return undefined;
      });
  try {
    if (!signal.aborted) await serve(options, kafka?.brokers, signal);
  } finally {
    await kafka?.stop();
  }
}

async function configure({ flags, demo }: DevOptions, brokers: string): Promise<Loaded> {
  const { env } = process;
  const asked = flags.topic ?? env.SUBLET_TOPIC;
  const hasFile = (flags.config ?? env.SUBLET_CONFIG) !== undefined;
  const topics = [
    asked ?? [],
    demo ? [DEMO_QUEUE, TRY_QUEUE] : asked === undefined && !hasFile ? DEMO_QUEUE : [],
  ].flat();
  const defaults = hasFile
    ? {}
    : {
        SUBLET_LISTEN: `${LOOPBACK}:${await freePort(USUAL_PORT)}`,
        SUBLET_SHUTDOWN_GRACE: "2s",
        SUBLET_LOG_LEVEL: "error",
      };
  // The way into a real cluster is of no use with a local one.
  const own = Object.entries(env).filter(([name]) => hasFile || !/^SUBLET_KAFKA_(CONFIG|TLS|SASL)/.test(name));
  const { config, notes } = loadWithNotes({
    flags: { ...flags, brokers, topic: topics.join(",") || undefined },
    variables: { ...defaults, ...Object.fromEntries(own) },
  });
  return { notes, config: { ...config, kafka: { ...config.kafka, tls: undefined, sasl: undefined } } };
}

async function serve(options: DevOptions, brokers: string | undefined, signal: AbortSignal): Promise<void> {
  const { config } = await configure(options, brokers ?? `${LOOPBACK}:1`);
  const log = brokers === undefined ? new MemoryLog() : kafkaLog(config);
  for (const { source } of config.queues) {
    for (const name of source.kind === "topics" ? source.topics : [])
      await log.createTopic({ name, partitionCount: PARTITIONS, settings: {} });
  }
  const server = await startServer(config, log, createLogger(config.logLevel));
  const address = formatAddress(server.address);
  const waitsForTopics = config.queues.some(({ source }) => source.kind === "pattern");
  while (!signal.aborted && !waitsForTopics && !server.isReady()) await sleep(POLL_MS);
  console.log(welcome(address, brokers, config, options.demo ? TRY_QUEUE : (config.queues[0]?.name ?? DEMO_QUEUE)));
  await (options.demo ? runDemo(`http://${address}`, console.log, signal) : aborted(signal));
  await server.stop();
}

function welcome(address: string, brokers: string | undefined, { queues }: Config, queue: string): string {
  const call = (method: string, body: string): string => `grpcurl -plaintext -d ${body} ${address} sublet.v1.${method}`;
  const pull = call("DispatchService/Pull", `'{"queue":"${queue}","limit":1}'`);
  return `
Sublet is ready on http://${address}, with ${brokers === undefined ? "an in-memory log" : `Kafka on ${brokers}`}.
The dashboard is at that address.
Queues: ${queues.map(({ name }) => name).join(", ")}. Ctrl-C stops everything.

Take a message, ack it and read the lag, from another terminal:

  ID=$(${pull} | grep '"id"' | cut -d'"' -f4)
  ${call("DispatchService/Ack", `'{"lease_ids":["'$ID'"]}'`)}
  ${call("AdminService/GetLag", `'{"queue":"${queue}"}'`)}
`;
}
