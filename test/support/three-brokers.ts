import { kafkaClassPath } from "../../src/dev/kafka-jars.js";
import { KafkaNode, newClusterId } from "../../src/dev/kafka-node.js";
import { JavaClient, startJavaClient } from "./java-client.js";
import { QUICK_START } from "./local-kafka.js";
import { freePort } from "./ports.js";
import { TcpProxy } from "./tcp-proxy.js";
import { range, until } from "./until.js";

/**
 * Three real brokers, numbered from 0, and a controller apart from them so that losing a broker is
 * one fault. Sublet reaches each through a proxy; the Java client and the brokers do not.
 */
export async function startThreeBrokers() {
  const [classPath, clusterId, controllerPort] = [await kafkaClassPath(), newClusterId(), await freePort()];
  const common = {
    "controller.quorum.voters": `9@127.0.0.1:${controllerPort}`,
    "controller.listener.names": "CONTROLLER",
    "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,DIRECT:PLAINTEXT,PROXIED:PLAINTEXT",
    "broker.session.timeout.ms": 4000,
    "broker.heartbeat.interval.ms": 500,
    "default.replication.factor": 3,
    "min.insync.replicas": 2,
    "auto.leader.rebalance.enable": false,
  };
  const node = (properties: object) =>
    new KafkaNode({ classPath, clusterId, javaFlags: QUICK_START, properties: { ...common, ...properties } });
  const controller = node({
    "process.roles": "controller",
    "node.id": 9,
    listeners: `CONTROLLER://127.0.0.1:${controllerPort}`,
  });
  const brokers = await Promise.all(
    range(3).map(async (id) => {
      const [direct, proxied] = await Promise.all([freePort(), freePort()]);
      const proxy = await new TcpProxy(proxied).start();
      const properties = {
        "process.roles": "broker",
        "node.id": id,
        listeners: `DIRECT://127.0.0.1:${direct},PROXIED://127.0.0.1:${proxied}`,
        "advertised.listeners": `DIRECT://127.0.0.1:${direct},PROXIED://127.0.0.1:${proxy.port}`,
        "inter.broker.listener.name": "DIRECT",
        "offsets.topic.num.partitions": 1,
        "group.initial.rebalance.delay.ms": 0,
        "group.min.session.timeout.ms": 1000,
        "log.cleaner.enable": false,
      };
      return { direct, proxy, node: node(properties) };
    }),
  );
  const nodes = [controller, ...brokers.map((broker) => broker.node)];
  const [java] = await Promise.all([startJavaClient(), ...nodes.map((each) => each.start())]);
  const kafka = new JavaClient(brokers.map(({ direct }) => `127.0.0.1:${direct}`).join(), java.port);

  return {
    kafka,
    brokers,
    addresses: brokers.map(({ proxy }) => `127.0.0.1:${proxy.port}`).join(),
    /** Mends every fault, and waits until the offsets topic has all its copies in sync. */
    async heal() {
      for (const { proxy } of brokers) proxy.heal();
      await Promise.all(brokers.map((broker) => broker.node.pid ?? broker.node.start()));
      await until(async () => {
        await kafka.commits("any");
        return (await kafka.call("describe", { topic: "__consumer_offsets" }))[0].inSync === 3;
      }, 150_000);
    },
    coordinator: async (): Promise<number> => (await kafka.call("describe", { topic: "__consumer_offsets" }))[0].leader,
    async stop() {
      for (const { proxy } of brokers) proxy.stop();
      await Promise.all([java.stop(), ...nodes.map((each) => each.destroy())]);
    },
  };
}
