import { setTimeout as sleep } from "node:timers/promises";
import type { JavaClient } from "../support/java-client.js";
import { range, seeded } from "../support/until.js";
import { HEADERS } from "./setup.js";
import { nowMs, type Produced, type Story } from "./story.js";

/** With a tenth of these open, neither runs nor a bitmap of the finishes fit in a checkpoint. */
const BACKLOG = 40_000;
const PUT_OFF_SHARE = 0.1;
/** This share of those that are put off have one of a few keys, so most of them wait behind another. */
const SHARED_KEY_SHARE = 0.3;
const SHARED_KEYS = 50;
const STEP = { messages: 25, ms: 500 };
const SPILLED_PREFIX = "sublet2:";

/** The one partition of the spilling queue: writes its messages, and reads its commits. */
export class Spill {
  readonly messages: Produced[] = [];
  readonly notes: Story["notes"][number][] = [];
  private readonly random: () => number;

  constructor(
    private readonly kafka: JavaClient,
    private readonly topic: string,
    private readonly group: string,
    seed: number,
  ) {
    this.random = seeded(seed + 3);
  }

  /** Writes the backlog, and then a steady flow until the signal. */
  async flow(signal: AbortSignal) {
    await this.write(BACKLOG);
    while (!signal.aborted) await Promise.all([this.write(STEP.messages), sleep(STEP.ms)]);
  }

  /** Notes the commit for the judge. */
  async look() {
    const { offset = 0, metadata = "" } = (await this.kafka.commits(this.group))[`${this.topic}-0`] ?? {};
    const spilled = metadata.startsWith(SPILLED_PREFIX);
    this.notes.push({ atMs: nowMs(), kind: "commits", offsets: [offset], spilled });
    return { spilled, uncommitted: (this.messages.at(-1)?.offset ?? -1) + 1 - offset };
  }

  private async write(count: number) {
    const { random } = this;
    const drafts = range(count, this.messages.length).map((serial) => {
      const isPutOff = random() < PUT_OFF_SHARE;
      const isShared = isPutOff && random() < SHARED_KEY_SHARE;
      return {
        key: isShared ? `shared${Math.floor(random() * SHARED_KEYS)}` : `k${serial}`,
        value: ".".repeat(Math.floor(random() * 100)),
        headers: (isPutOff ? [[HEADERS.putOff, "yes"]] : []) as [string, string][],
      };
    });
    const places = await this.kafka.produce(this.topic, drafts);
    drafts.forEach(({ key, value, headers }, index) => {
      this.messages.push({
        ...places[index],
        key,
        poison: false,
        bytes: [key, value, ...headers.flat()].join("").length,
      });
    });
  }
}
