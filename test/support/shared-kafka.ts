import { inject } from "vitest";
import { JavaClient } from "./java-client.js";
import { serveOn } from "./serve.js";

export const brokers = inject("brokers");
export const kafka = new JavaClient(brokers, inject("javaPort"));

/** A ready server on the project's broker, with one queue that is named after its topic. */
export const serve = (topic: string, policy?: object, settings?: Record<string, unknown>) =>
  serveOn(brokers, topic, policy, settings);
