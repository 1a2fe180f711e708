/** A setting that a flag or a variable can give. `--max-buffer-bytes` is also `SUBLET_MAX_BUFFER_BYTES`. */
export interface Override {
  readonly flag: string;
  /** What stands for its value in the help. A switch has none. */
  readonly argument?: string;
  /** Its key in the file. One that starts with "*" is a key of each queue made by --topic. */
  readonly path: readonly string[];
  readonly help: string;
}

function forQueues(flag: string, argument: string, key: string, help: string): Override {
  return { flag, argument, path: ["*", ...key.split(".")], help: `with --topic: ${help}` };
}

export const OVERRIDES: readonly Override[] = [
  { flag: "brokers", argument: "host:port,...", path: ["kafka", "brokers"], help: "Kafka brokers to start from" },
  { flag: "listen", argument: "host:port", path: ["listen"], help: "where to serve (default 127.0.0.1:7468)" },
  { flag: "advertise", argument: "host:port", path: ["advertise"], help: "how other replicas reach this one" },
  { flag: "weight", argument: "number", path: ["weight"], help: "this replica's share of partitions (default 1)" },
  { flag: "allow-anonymous", path: ["allowAnonymous"], help: "listen beyond loopback with no auth" },
  { flag: "namespace", argument: "name", path: ["namespace"], help: "prefix of default groups (default sublet)" },
  {
    flag: "max-buffer-bytes",
    argument: "size",
    path: ["maxBufferBytes"],
    help: "memory for messages (default 128MiB)",
  },
  {
    flag: "session-timeout",
    argument: "duration",
    path: ["kafka", "sessionTimeout"],
    help: "the group's timeout (default 10s)",
  },
  {
    flag: "instance-id",
    argument: "name",
    path: ["kafka", "instanceId"],
    help: "this server's lasting name in its groups (default from its host and address)",
  },
  { flag: "shutdown-grace", argument: "duration", path: ["shutdownGrace"], help: "longest time to stop (default 10s)" },
  {
    flag: "log-level",
    argument: "level",
    path: ["logLevel"],
    help: "debug, info, warn, error or silent (default info)",
  },
  { flag: "group", argument: "name", path: ["*", "group"], help: "with --topic: the consumer group" },
  { flag: "ordering", argument: "kind", path: ["*", "ordering"], help: "with --topic: none, key or partition" },
  {
    flag: "start-from",
    argument: "where",
    path: ["*", "startFrom"],
    help: "with --topic: earliest, latest, fail or a time",
  },
  { flag: "lease", argument: "duration", path: ["*", "lease"], help: "with --topic: how long a lease lasts" },
  forQueues("max-lease", "duration", "maxLease", "how long a lease can be extended to"),
  forQueues("max-attempts", "number", "maxAttempts", "attempts before a dead letter, or 0 for no limit"),
  forQueues("backoff-initial", "duration", "backoff.initial", "the wait before the first retry"),
  forQueues("backoff-max", "duration", "backoff.max", "the longest wait before a retry"),
  forQueues("dead-letter-topic", "name", "deadLetterTopic", "where failed messages go"),
  forQueues("delay", "duration", "delay", "how long each message waits before its first lease"),
  forQueues("rate-limit", "number", "rateLimit", "leases a second"),
  forQueues("max-in-flight", "number", "maxInFlight", "live leases at once"),
  forQueues("filter", "expression", "filter", "hand out only the messages that match"),
];

export function variableOf(flag: string): string {
  return `SUBLET_${flag.toUpperCase().replaceAll("-", "_")}`;
}
