import { askAll } from "../admin/owner-calls.js";
import { KEYS } from "../cluster/control/control-keys.js";
import type { ControlWrite } from "../cluster/control/control-writer.js";
import { LogError } from "../log/log-error.js";
import type { QueueSettings } from "../queue/index.js";
import { type SettingTexts, settingChanges } from "./catalog.js";
import { noSuchQueue, type Queue, type QueueSet } from "./queue-set.js";

export const MAX_QUEUES = 1000;

/** Looks at the settings that a change would give, and throws to refuse them. */
export type Vet = (settings: QueueSettings, before: QueueSettings | undefined) => void;

/** Operators' changes to queues. Each is checked, stored in the control topic, and in force here when it resolves. */
export class QueueChanges {
  private last: Promise<unknown> = Promise.resolve();

  constructor(private readonly queues: QueueSet) {}

  setPaused(name: string, paused: boolean): Promise<void> {
    return this.change(name, () => {
      this.existing(name);
      return { changes: new Map([[KEYS.paused(name), paused ? true : undefined]]) };
    });
  }

  create(name: string, texts: SettingTexts, vet: Vet): Promise<void> {
    return this.change(name, () => {
      if (this.queues.byName.has(name)) throw new LogError("exists", `there is already a queue "${name}"`);
      if (this.queues.byName.size >= MAX_QUEUES)
        throw new LogError("refused", `there can be at most ${MAX_QUEUES} queues`);
      const settings = this.queues.resolve(name, texts, undefined);
      this.check(settings, undefined, vet);
      return {
        settings,
        changes: new Map([...this.erasures(name), ...settingChanges(name, texts), [KEYS.queue(name), true]]),
      };
    });
  }

  /** Undefined takes a setting back to the file's value, or else the default. */
  async update(name: string, changes: Readonly<Record<string, string | undefined>>, vet: Vet): Promise<void> {
    let before: SettingTexts = {};
    await this.change(name, () => {
      const { listing } = this.existing(name);
      before = listing.texts;
      // A queue has topics or a pattern, so giving one takes the other away.
      const all = {
        // What is ignored now must not come into force with some later change.
        ...Object.fromEntries(listing.ignored.map((key) => [key, undefined])),
        ...(changes.topics ? { topicPattern: undefined } : changes.topicPattern ? { topics: undefined } : {}),
        ...changes,
      };
      const texts = Object.entries({ ...listing.texts, ...all }).filter(
        (entry): entry is [string, string] => entry[1] !== undefined,
      );
      const base = this.queues.settings.queues.find((queue) => queue.name === name);
      const settings = this.queues.resolve(name, Object.fromEntries(texts), base);
      this.check(settings, listing.settings, vet);
      return { settings, changes: settingChanges(name, all) };
    });
    const ignored = this.queues.byName.get(name)?.listing.ignored.filter((key) => key in changes) ?? [];
    if (ignored.length === 0) return;
    const undoing = Object.fromEntries(Object.keys(changes).map((key) => [key, before[key]]));
    await this.change(name, () => ({ changes: settingChanges(name, undoing) }));
    throw new LogError(
      "refused",
      `${ignored.join(", ")} conflicts with a change that another replica took at the same time, so this one has been undone`,
    );
  }

  delete(name: string): Promise<void> {
    return this.change(name, () => {
      if (this.existing(name).listing.fromFile)
        throw new LogError("refused", `the queue "${name}" comes from the file or the flags: remove it there`);
      return { changes: new Map([[KEYS.queue(name), undefined], ...this.erasures(name)]) };
    });
  }

  private change(name: string, plan: () => ControlWrite): Promise<void> {
    const { control, writer, byName } = this.queues;
    const result = this.last.then(async () => {
      await control.sync().catch((error: unknown) => {
        throw writer.explain(error);
      });
      await writer.write(plan());
      // The others would find out by themselves, but a pause should hold everywhere when its call returns.
      const anyQueue = [...byName.values()].reduce<Queue | undefined>(
        (a, b) => (b.runner.peers.all.length > (a?.runner.peers.all.length ?? 0) ? b : a),
        undefined,
      );
      const told = [...new Set([anyQueue, byName.get(name)])].map(
        (queue) => queue && askAll(queue, "catchUp", undefined),
      );
      await Promise.all([this.queues.settled(), ...told]);
    });
    this.last = result.catch(() => undefined);
    return result;
  }

  private existing(name: string): Queue {
    const queue = this.queues.byName.get(name);
    if (queue === undefined) throw noSuchQueue(name);
    return queue;
  }

  private erasures(name: string): [string, unknown][] {
    const keys = [...this.queues.control.values.keys()].filter(
      (key) => key === KEYS.paused(name) || KEYS.settingsOf(name).some((start) => key.startsWith(start)),
    );
    return keys.map((key) => [key, undefined]);
  }

  private check(settings: QueueSettings, before: QueueSettings | undefined, vet: Vet): void {
    vet(settings, before);
    const named = [settings.deadLetterTopic, ...(settings.source.kind === "topics" ? settings.source.topics : [])];
    const own = named.find((topic) => this.queues.isOwnTopic(topic));
    if (own !== undefined) throw new LogError("invalid", `topic "${own}" is kept for Sublet's or Kafka's own use`);
    for (const { listing } of this.queues.byName.values()) {
      if (listing.settings.name === settings.name || listing.settings.group !== settings.group) continue;
      throw new LogError("invalid", `group: "${settings.group}" is another queue's, and each queue needs its own`);
    }
  }
}
