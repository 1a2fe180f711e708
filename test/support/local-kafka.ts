import { kafkaClassPath } from "../../src/dev/kafka-jars.js";
import { KafkaNode, newClusterId, type Properties, singleNodeProperties } from "../../src/dev/kafka-node.js";
import { freePort } from "./ports.js";

/** Makes compaction and retention quick enough to wait for. */
export const QUICK_CLEANING = {
  "log.cleaner.backoff.ms": 200,
  "log.cleaner.dedupe.buffer.size": 16 * 1024 * 1024,
  "log.retention.check.interval.ms": 1000,
  "log.initial.task.delay.ms": 1000,
};

/** The quick compiler alone starts Kafka in half the time, which matters more to tests than its top speed. */
export const QUICK_START = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"];

/** One broker, not yet started. */
export async function singleBroker(
  options: { version?: string; properties?: Properties; javaFlags?: string[]; formatFlags?: string[] } = {},
) {
  const port = await freePort();
  const node = new KafkaNode({
    classPath: await kafkaClassPath(options.version),
    clusterId: newClusterId(),
    javaFlags: options.javaFlags ?? QUICK_START,
    formatFlags: options.formatFlags,
    properties: { ...singleNodeProperties(port, await freePort()), ...QUICK_CLEANING, ...options.properties },
  });
  return { node, port, brokers: `127.0.0.1:${port}` };
}
