import { checkJava, hasJars, KAFKA_VERSION, kafkaClassPath } from "./kafka-jars.js";
import { KafkaNode, newClusterId, singleNodeProperties } from "./kafka-node.js";
import { freePort, LOOPBACK } from "./ports.js";

const USUAL_PORT = 19092;

/** Runs one step of a wait, and shows that it goes on. */
export type ShowProgress = <T>(label: string, step: Promise<T>) => Promise<T>;

/** A throw-away broker for `sublet dev`. Throws KafkaUnavailable when this machine cannot run one. */
export async function startLocalKafka(
  show: ShowProgress,
  signal: AbortSignal,
): Promise<{ brokers: string; stop(): Promise<void> }> {
  await checkJava();
  const fetching = kafkaClassPath(KAFKA_VERSION, signal);
  const classPath = await (hasJars()
    ? fetching
    : show(`Fetching Apache Kafka ${KAFKA_VERSION} through Maven (54 MB, only this once)`, fetching));
  const port = await freePort(USUAL_PORT);
  const node = new KafkaNode({
    classPath,
    clusterId: newClusterId(),
    properties: singleNodeProperties(port, await freePort()),
  });
  try {
    await show(`Starting Apache Kafka ${KAFKA_VERSION}`, node.start(signal));
  } catch (error) {
    await node.destroy();
    throw error;
  }
  return { brokers: `${LOOPBACK}:${port}`, stop: () => node.destroy() };
}
