import type { TestProject } from "vitest/node";
import { checkJava } from "../../src/dev/kafka-jars.js";
import { JavaClient, startJavaClient } from "./java-client.js";
import { singleBroker } from "./local-kafka.js";
import { until } from "./until.js";

declare module "vitest" {
  interface ProvidedContext {
    brokers: string;
    javaPort: number;
  }
}

/** One real broker for a whole project. Each test makes its own topics. */
export default async function setup(project: TestProject) {
  await checkJava();
  // Topics are made on demand, as on many clusters, so that tests would notice Sublet making one by accident.
  const properties = { "auto.create.topics.enable": true };
  const { node, brokers } = await singleBroker({ version: process.env.TEST_KAFKA_VERSION, properties });
  const [java] = await Promise.all([startJavaClient(), node.start()]);
  // Kafka makes its offsets topic on first use. No test should depend on being the first or not.
  await until(() => new JavaClient(brokers, java.port).commits("any"));
  project.provide("brokers", brokers);
  project.provide("javaPort", java.port);
  return () => Promise.all([java.stop(), node.destroy()]);
}
