import { loadWithNotes } from "../../src/config/load.js";
import { scratchFile } from "./scratch.js";

export interface Given {
  file?: string | Buffer;
  client?: string | Buffer;
  flags?: Record<string, string>;
  variables?: Record<string, string>;
}

/** Loads settings as `serve` does, from a settings file and a Kafka client's file with these contents. */
export function loaded({ file, client, flags, variables = {} }: Given) {
  const files = {
    config: file === undefined ? undefined : scratchFile("sublet.yaml", file),
    "kafka-config": client === undefined ? undefined : scratchFile("client.properties", client),
  };
  const { config, notes } = loadWithNotes({ flags: { ...files, ...flags }, variables });
  // Two compilations of one filter are never equal.
  const queues = config.queues.map((queue) => ({ ...queue, policy: { ...queue.policy, filter: undefined } }));
  return { ...config, queues, kafka: { ...config.kafka, config: undefined }, notes: notes.map(({ text }) => text) };
}

export function refusalOf(given: Given) {
  try {
    loaded(given);
  } catch (error) {
    return (error as Error).message;
  }
  return "nothing was refused";
}
