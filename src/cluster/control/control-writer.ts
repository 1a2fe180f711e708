import type { Draft } from "../../log/log.js";
import { asLogError, LogError, needing, topicAcl } from "../../log/log-error.js";
import { createOwnTopic } from "../../log/own-topic.js";
import type { Surroundings } from "../../log/surroundings.js";
import type { QueueSettings } from "../../queue/index.js";
import type { ControlTopic } from "./control-topic.js";

/** By key. Undefined deletes. */
export type Changes = ReadonlyMap<string, unknown>;

export interface ControlWrite {
  readonly changes: Changes;
  /** What a queue will be, if its topics may change. */
  readonly settings?: QueueSettings | undefined;
  /** Messages for another topic, stored in one transaction with the changes. */
  readonly others?: { readonly topic: string; readonly drafts: readonly Draft[] } | undefined;
}

/** Stores operators' changes in the control topic. The first write makes it, as durable as the queues' topics. */
export class ControlWriter {
  constructor(
    private readonly control: ControlTopic,
    private readonly surroundings: Surroundings,
    /** The topics that all queues read, and these too. */
    private readonly findSources: (more: readonly QueueSettings[]) => Promise<string[]>,
  ) {}

  /** For an error on the way to a change: it names all that a change needs. */
  explain(error: unknown): LogError {
    const { name, exists } = this.control;
    const acl = topicAcl(name, exists ? "Write and Read" : "Create, Write and Read");
    return needing(asLogError(error), `keep operators' changes in topic "${name}"`, acl);
  }

  /** Stores the changes as one batch. Resolves once they apply here. */
  async write(write: ControlWrite): Promise<void> {
    await this.store(write).catch((error: unknown) => {
      throw this.explain(error);
    });
    await this.control.sync().catch((error: unknown) => {
      const { kind, message } = asLogError(error);
      throw new LogError(kind, `the change is stored, but is not in force yet: ${message}`);
    });
  }

  private async store({ changes, settings, others }: ControlWrite): Promise<void> {
    const { log, clock } = this.surroundings;
    const { name, exists } = this.control;
    if (!exists) {
      const sources = await this.findSources(settings === undefined ? [] : [settings]);
      await createOwnTopic(this.surroundings, { name, holds: "state", partitionCount: 1, sources });
    }
    const timestampMs = Math.round(clock.wallMs());
    const drafts = [...changes].map(
      ([key, value]): Draft => ({
        key: Buffer.from(key),
        value: value === undefined ? null : Buffer.from(JSON.stringify(value)),
        headers: [],
        partition: 0,
        timestampMs,
      }),
    );
    if (others !== undefined)
      await log.appendTogether(
        new Map([
          [others.topic, others.drafts],
          [name, drafts],
        ]),
        "gzip",
      );
    else {
      const results = await log.append(name, drafts, { line: "control", atomic: false, compression: "gzip" });
      for (const { offset } of results) if (offset instanceof LogError) throw offset;
    }
  }
}
