import { createHash, randomUUID } from "node:crypto";
import { hostname, networkInterfaces } from "node:os";
import type { Logger } from "pino";
import { isLoopback, isWildcard } from "../config/addresses.js";
import { resolveTexts } from "../config/queue-texts.js";
import type { Config } from "../config/schema.js";
import { type Address, formatAddress } from "../core/address.js";
import { KafkaLog } from "../kafka/kafka-log.js";
import { systemClock } from "../log/clock.js";
import type { Log } from "../log/log.js";
import { Certificates } from "../rpc/access/certificates.js";
import { createHandlers } from "../rpc/handler.js";
import { Listener } from "../rpc/listener.js";
import { createDial } from "../rpc/peer-wire.js";
import { Replica } from "../server/replica.js";
import { CommandError } from "./terminal.js";

export interface Server {
  readonly address: Address;
  isReady(): boolean;
  /** Ends within `shutdownGrace`, whatever state Kafka is in. */
  stop(): Promise<void>;
}

/** The parts of the grace period that are kept for the last commit, and for answers to go out. */
const MAX_COMMIT_MS = 2000;
const CLOSE_MS = 200;
const EXIT_MS = 300;

export function kafkaLog({ kafka, namespace, listen }: Config): Log {
  return new KafkaLog({
    brokers: kafka.brokers,
    clientId: namespace,
    tls: kafka.tls,
    sasl: kafka.sasl,
    sessionTimeoutMs: kafka.sessionTimeout,
    instanceId: ({ address }) => kafka.instanceId ?? defaultInstanceId(address, listen),
    requestTimeoutMs: kafka.requestTimeout,
    transactionPrefix: `${namespace}.publish.`,
  });
}

/** The same at each start of one server, and different for any two that can run at once on one host. */
function defaultInstanceId(advertised: string, listen: Address): string {
  const host = hostname();
  const digest = createHash("sha256")
    .update([host, advertised, formatAddress(listen)].join())
    .digest("hex");
  return `${host.replace(/[^\w.-]/g, "_").slice(0, 64)}-${digest.slice(0, 12)}`;
}

/** A wildcard stands for this machine's first outward address, which in a container is its own. */
function reachable({ host, port }: Address): Address {
  const outward = (): string | undefined =>
    Object.values(networkInterfaces())
      .flat()
      .find((entry) => entry?.family === "IPv4" && !entry.internal)?.address;
  return { host: isWildcard(host) ? (outward() ?? "127.0.0.1") : host, port };
}

/** Puts the layers together and listens. It does not wait for Kafka. */
export async function startServer(config: Config, log: Log, logger: Logger): Promise<Server> {
  const certificates = config.tls && new Certificates(config.tls, logger);
  const listener = new Listener(config.limits, certificates);
  const port = await listener.listen(config.listen).catch((error: NodeJS.ErrnoException) => {
    const why = error.code === "EADDRINUSE" ? "another program is using that port" : error.message;
    throw new CommandError(`cannot listen on ${formatAddress(config.listen)}: ${why}. Choose another with --listen`);
  });
  const address = { host: config.listen.host, port };
  const { advertise } = config;
  const identity = {
    replicaId: randomUUID(),
    address: formatAddress(advertise ? { host: advertise.host, port: advertise.port ?? port } : reachable(address)),
    weight: config.weight,
  };
  const dial = createDial((peer) => ({
    server: `${certificates ? "https" : "http"}://${peer}`,
    token: config.auth?.peerSecret ?? "",
    tls: certificates?.forPeers ?? {},
  }));
  const replica = new Replica(
    config,
    {
      log,
      logger,
      identity,
      clock: systemClock,
      random: Math.random,
      replicationFactor: config.kafka.replicationFactor,
    },
    dial,
    (name, texts, base) => resolveTexts(config.namespace, name, texts, base),
  );
  listener.handlers = createHandlers(replica, config);
  logger.info(
    { address: formatAddress(address), advertise: identity.address, queues: [...replica.queues.byName.keys()] },
    "listening",
  );
  if (config.queues.length === 0)
    logger.warn("the settings name no queue: give --topic or --config, or make one with CreateQueue");
  if (config.auth !== undefined && config.tls === undefined && !isLoopback(config.listen.host))
    logger.warn("there is no tls, so tokens cross the network in the clear unless a proxy adds it");
  replica.start();

  async function stop(): Promise<void> {
    const usableMs = config.shutdownGrace - CLOSE_MS - EXIT_MS;
    const untilMs = systemClock.nowMs() + usableMs;
    logger.info("stopping: no new leases, and acks are taken for a little longer");
    await replica.drain(usableMs - Math.min(MAX_COMMIT_MS, usableMs / 2));
    await replica.stop(untilMs - systemClock.nowMs());
    await listener.close(CLOSE_MS);
    log.close();
    logger.info("stopped");
  }
  return { address, stop, isReady: () => replica.health().ready };
}
