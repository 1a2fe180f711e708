import { kafkaClassPath } from "../../../src/dev/kafka-jars.js";
import { KafkaNode, newClusterId, type Properties } from "../../../src/dev/kafka-node.js";
import { JavaClient, startJavaClient } from "../../support/java-client.js";
import { QUICK_START } from "../../support/local-kafka.js";
import { freePort } from "../../support/ports.js";
import { TcpProxy } from "../../support/tcp-proxy.js";
import { eventually, range } from "../../support/until.js";

const SETTLE_TIMEOUT_MS = 150_000;

export type TwoBrokers = Awaited<ReturnType<typeof startTwoBrokers>>;

/** Brokers 0 and 1, and a controller apart from them. Each is copied from through a proxy, which clients do not use. */
export async function startTwoBrokers(properties: Properties = {}) {
  const [classPath, clusterId, controllerPort] = [await kafkaClassPath(), newClusterId(), await freePort()];
  const common = {
    "controller.quorum.voters": `9@127.0.0.1:${controllerPort}`,
    "controller.listener.names": "CONTROLLER",
    "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,CLIENTS:PLAINTEXT,COPIES:PLAINTEXT",
    "broker.session.timeout.ms": 4000,
    "broker.heartbeat.interval.ms": 500,
    "default.replication.factor": 1,
    "auto.create.topics.enable": false,
    "auto.leader.rebalance.enable": false,
    "offsets.topic.num.partitions": 1,
    "offsets.topic.replication.factor": 2,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.replication.factor": 2,
    "transaction.state.log.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "log.cleaner.enable": false,
    ...properties,
  };
  const node = (own: Properties) =>
    new KafkaNode({ classPath, clusterId, javaFlags: QUICK_START, properties: { ...common, ...own } });
  const controller = node({
    "process.roles": "controller",
    "node.id": 9,
    listeners: `CONTROLLER://127.0.0.1:${controllerPort}`,
  });
  const brokers = await Promise.all(
    range(2).map(async (id) => {
      const [port, copyPort] = await Promise.all([freePort(), freePort()]);
      const copying = await new TcpProxy(copyPort).start();
      const own = {
        "process.roles": "broker",
        "node.id": id,
        listeners: `CLIENTS://127.0.0.1:${port},COPIES://127.0.0.1:${copyPort}`,
        "advertised.listeners": `CLIENTS://127.0.0.1:${port},COPIES://127.0.0.1:${copying.port}`,
        "inter.broker.listener.name": "COPIES",
      };
      return { port, copying, node: node(own) };
    }),
  );
  const nodes = [controller, ...brokers.map((broker) => broker.node)];
  const [java] = await Promise.all([startJavaClient(), ...nodes.map((each) => each.start())]);
  const kafka = new JavaClient(brokers.map(({ port }) => `127.0.0.1:${port}`).join(), java.port);

  return {
    kafka,
    brokers,
    /** Waits until the topic's first partition has this leader, or this many copies in sync. */
    reaches: (topic: string, state: { leader?: number; inSync?: number }) =>
      eventually(async () => {
        const [found] = await kafka.call("describe", { topic });
        if (found.leader !== (state.leader ?? found.leader) || found.inSync !== (state.inSync ?? found.inSync))
          throw new Error(`${topic} is at ${JSON.stringify(found)}, not ${JSON.stringify(state)}`);
      }, SETTLE_TIMEOUT_MS),
    /** Mends every fault, and waits for the group coordinator. */
    async heal() {
      for (const { copying } of brokers) copying.heal();
      await Promise.all(brokers.map((broker) => broker.node.pid ?? broker.node.start()));
      await eventually(() => kafka.commits("any"), SETTLE_TIMEOUT_MS);
    },
    async stop() {
      for (const { copying } of brokers) copying.stop();
      await Promise.all([java.stop(), ...nodes.map((each) => each.destroy())]);
    },
  };
}
