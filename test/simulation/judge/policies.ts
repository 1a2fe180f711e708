import type { QueuePlan } from "../stage.js";
import { LogError, type Policy, type QueueSettings, queueSettings } from "../sublet.js";
import { SLACK_MS } from "./lease-record.js";

export interface Version {
  readonly exists: boolean;
  readonly isPaused: boolean;
  readonly policy: Policy;
  /** Two updates have together made settings that do not hold together. A server may then fall back on any others. */
  readonly isConflict: boolean;
  /** The control topic's end after the write that made it. */
  readonly endOffset: number;
  /** When the last server gave it up. */
  untilMs: number;
}

/** One queue's settings over time, as the control topic has them. Until all servers have read a change, either may apply. */
export class Policies {
  readonly settings: QueueSettings;
  private readonly versions: Version[] = [];
  private readonly values = new Map<string, unknown>();

  constructor(
    private readonly plan: QueuePlan,
    private readonly clock: { readonly nowMs: number },
  ) {
    this.settings = queueSettings(plan.name, { topics: plan.name, ...plan.texts });
    const { policy } = this.settings;
    const exists = !plan.isMadeByApi;
    this.versions.push({ exists, isPaused: false, policy, isConflict: false, endOffset: 0, untilMs: Infinity });
  }

  get latest() {
    return this.versions[this.versions.length - 1];
  }

  /** When the latest version became the only one in force. */
  get settledAtMs() {
    return this.latest.isConflict ? Infinity : (this.versions.at(-2)?.untilMs ?? 0);
  }

  /** The versions that a server may apply now. */
  get now() {
    return this.since(this.clock.nowMs);
  }

  /** The versions that a server may have applied at any time from `sinceMs` on. */
  since(sinceMs: number): readonly Version[] {
    if (this.versions.length === 1) return this.versions;
    const found = this.versions.filter(({ untilMs }) => untilMs >= sinceMs);
    return found.some(({ isConflict }) => isConflict) ? this.versions : found;
  }

  /** Whether it has existed all the time from `sinceMs` on. With `isKnown`, every server has also known that. */
  hasExisted(sinceMs: number, isKnown: boolean) {
    const versions = this.versions.filter(({ untilMs }) => untilMs >= sinceMs);
    const first = isKnown ? 0 : versions.findIndex(({ exists }) => exists);
    return first >= 0 && versions.slice(first).every(({ exists }) => exists);
  }

  /** Takes in one write to the control topic. Its format is in docs/stored-formats.md. */
  written(records: readonly (readonly [key: string, value: unknown])[], endOffset: number) {
    const { name, isMadeByApi } = this.plan;
    const own = records.filter(([key]) => key.split("/")[1] === name);
    if (own.length === 0) return;
    for (const [key, value] of own) {
      if (value === undefined) this.values.delete(key);
      else this.values.set(key, value);
    }
    const settings = [...this.values].filter(([key]) => /^(setting|added)\//.test(key));
    const texts = Object.fromEntries(settings.map(([key, text]) => [key.split("/")[2], String(text)]));
    const exists = !isMadeByApi || this.values.has(`queue/${name}`);
    const isPaused = this.values.has(`paused/${name}`);
    let { policy } = this.latest;
    let isConflict = false;
    try {
      if (exists) ({ policy } = queueSettings(name, texts, isMadeByApi ? undefined : this.settings));
    } catch (error) {
      if (!(error instanceof LogError)) throw error;
      isConflict = true;
    }
    this.versions.push({ exists, isPaused, policy, isConflict, endOffset, untilMs: Infinity });
  }

  /** Every server has read the control topic up to `offset`. */
  readByAll(offset: number) {
    this.versions.slice(0, -1).forEach((version, index) => {
      if (this.versions[index + 1].endOffset <= offset)
        version.untilMs = Math.min(version.untilMs, this.clock.nowMs + 2 * SLACK_MS);
    });
  }
}
