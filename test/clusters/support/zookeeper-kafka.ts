import { once } from "node:events";
import { connect } from "node:net";
import { join } from "node:path";
import { kafkaClassPath } from "../../../src/dev/kafka-jars.js";
import { ONE_BROKER } from "../../../src/dev/kafka-node.js";
import { JavaClient, startJavaClient } from "../../support/java-client.js";
import { QUICK_START } from "../../support/local-kafka.js";
import { freePort } from "../../support/ports.js";
import { run } from "../../support/toolchains.js";
import { eventually } from "../../support/until.js";
import { JavaProgram, START_TIMEOUT_MS } from "./java.js";

async function isListening(port: number) {
  const socket = connect(port, "127.0.0.1");
  await once(socket, "connect").finally(() => socket.destroy());
  return true;
}

/** One broker of a version from before KRaft, and its ZooKeeper. `protocol` is its inter.broker.protocol.version. */
export async function startZooKeeperKafka(version: string, protocol: string) {
  const [classPath, zooKeeperPort, port] = [await kafkaClassPath(version), await freePort(), await freePort()];
  const zooKeeper = new JavaProgram(classPath, "org.apache.zookeeper.server.ZooKeeperServerMain");
  // ZooKeeper 3.5.7's client misreads its server's address on Java 14 and later, when it looks for a SASL name.
  const broker = new JavaProgram(classPath, "kafka.Kafka", ["-Dzookeeper.sasl.client=false"]);
  const [java] = await Promise.all([
    startJavaClient(),
    zooKeeper.start(
      {
        dataDir: join(zooKeeper.folder, "data"),
        clientPort: zooKeeperPort,
        clientPortAddress: "127.0.0.1",
        "admin.enableServer": false,
      },
      () => isListening(zooKeeperPort),
    ),
  ]);
  const kafka = new JavaClient(`127.0.0.1:${port}`, java.port);

  async function startBroker(protocol: string) {
    const properties = {
      "broker.id": 1,
      "zookeeper.connect": `127.0.0.1:${zooKeeperPort}`,
      listeners: `PLAINTEXT://127.0.0.1:${port}`,
      "log.dirs": join(broker.folder, "data"),
      "inter.broker.protocol.version": protocol,
      ...ONE_BROKER,
      "log.cleaner.enable": false,
    };
    await broker.start(properties, () => isListening(port));
    await eventually(() => kafka.commits("any"), START_TIMEOUT_MS);
  }
  await startBroker(protocol);

  return {
    kafka,
    /** Whether `kafka-topics --describe` shows an id. */
    async hasId(topic: string) {
      const tool = ["kafka.admin.TopicCommand", "--bootstrap-server", kafka.brokers, "--describe", "--topic", topic];
      const { stdout } = await run("java", [...QUICK_START, "-cp", classPath, ...tool], { timeout: START_TIMEOUT_MS });
      return stdout.includes("TopicId:");
    },
    async restartWith(protocol: string) {
      await broker.stop("SIGTERM");
      await startBroker(protocol);
    },
    stop: () => Promise.all([java.stop(), broker.destroy(), zooKeeper.destroy()]),
  };
}

export type ZooKeeperKafka = Awaited<ReturnType<typeof startZooKeeperKafka>>;
