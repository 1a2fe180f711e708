import { z } from "zod";
import type { QueueSettings } from "../queue/index.js";
import { authSchema, tlsSchema } from "./access-schema.js";
import { isLoopback, parseAdvertised, parseListen } from "./addresses.js";
import { duration, field, flag, list, oneOf, section, size, whole } from "./fields.js";
import { kafkaSchema, kafkaShape } from "./kafka-schema.js";
import { type Complain, parseQueueName, queueSchema, queueShape, resolveQueue } from "./queue-schema.js";
import { matching } from "./units.js";

const MAX_QUEUES = 1000;

export const limitsShape = {
  connections: whole(1, 1_000_000).prefault("10000"),
  streams: whole(1, 1_000_000).prefault("20000"),
  streamsPerConnection: whole(2, 1_000_000).prefault("2000"),
  headersTimeout: duration("100ms", "5m").prefault("10s"),
  bodyTimeout: duration("100ms", "1h").prefault("30s"),
};

export const serverShape = {
  listen: field(parseListen, "address").prefault("127.0.0.1:7468"),
  advertise: field(parseAdvertised, "address").optional(),
  weight: whole(1, 1000).prefault("1"),
  allowAnonymous: flag.prefault("false"),
  maxBufferBytes: size("1MiB", "64GiB").prefault("128MiB"),
  namespace: field(matching(/^[\w-]{1,48}$/, "a name of up to 48 letters, digits, dashes and underscores")).prefault(
    "sublet",
  ),
  shutdownGrace: duration("1s", "1h").prefault("10s"),
  logLevel: oneOf("debug", "info", "warn", "error", "silent").prefault("info"),
  allowedHosts: list(
    field((host) => matching(/^[\w.-]{1,253}$/, "a host name")(host).toLowerCase()),
    100,
  ).optional(),
  tls: tlsSchema.optional(),
  auth: authSchema.optional(),
  limits: section(limitsShape),
  kafka: kafkaSchema,
  queues: z.record(z.string(), queueSchema, { error: "must be a section with one key for each queue" }).default({}),
};

const innerShapes = { kafka: kafkaShape, limits: limitsShape, "queues.NAME": queueShape };

export const configSchema = section(serverShape, innerShapes).transform((config, context) => {
  const complain: Complain = (path, message) => context.addIssue({ code: "custom", path, message });
  const queues: QueueSettings[] = [];
  for (const [name, queue] of Object.entries(config.queues)) {
    const within: Complain = (path, message) => complain(["queues", name, ...path], message);
    const named = field(parseQueueName).safeParse(name);
    if (named.data !== name) within([], named.error?.issues[0]?.message ?? "has spaces around its name");
    const settings = resolveQueue(name, queue, config.namespace, within);
    const twin = queues.find(({ group }) => group === settings.group);
    if (twin !== undefined)
      within(["group"], `is also the group of queue "${twin.name}", and each queue needs its own`);
    queues.push(settings);
  }
  if (queues.length > MAX_QUEUES) complain(["queues"], `must be at most ${MAX_QUEUES}`);
  if (config.auth === undefined && !config.allowAnonymous && !isLoopback(config.listen.host)) {
    complain(
      ["listen"],
      "is open to the network, and nothing checks who calls. Set auth, listen on 127.0.0.1, or pass --allow-anonymous if the network is trusted",
    );
  }
  for (const key of ["listen", "advertise"] as const) {
    const scheme = config[key]?.scheme;
    if (scheme === "https" && config.tls === undefined) complain([key], "says https, which needs tls.cert and tls.key");
    if (scheme === "http" && config.tls !== undefined) complain([key], "says http, but tls is set: leave http:// out");
  }
  const { listen, advertise } = config;
  return {
    ...config,
    listen: { host: listen.host, port: listen.port },
    /** With no port, it has the one that the server listens on. */
    advertise: advertise && { host: advertise.host, port: advertise.port },
    queues,
  };
});

export type Config = z.output<typeof configSchema>;
