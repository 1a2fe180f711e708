import { type Grant, sortGrants } from "../../core/lease/lease.js";
import type { Clock } from "../../log/clock.js";
import type { Wire } from "./link.js";

/** A frame is sent early once it has about this much, so that no frame nears the limit on requests. */
const FULL_BYTES = 4 * 1024 * 1024;

/** Puts everything that is said in one turn into one frame. */
export class FrameWriter<Item> {
  private items: Item[] = [];
  private grants: Grant[] = [];
  private bytes = 0;

  constructor(
    private readonly wire: Wire,
    private readonly clock: Clock,
  ) {}

  write(item: Item, bytes = 0, grants: readonly Grant[] = []): void {
    if (this.items.push(item) === 1) this.clock.soon(() => this.flush());
    for (const grant of grants) this.grants.push(grant);
    this.bytes += bytes;
    if (this.bytes >= FULL_BYTES) this.flush();
  }

  flush(): void {
    if (this.items.length === 0) return;
    const { items, grants } = this;
    this.items = [];
    this.grants = [];
    this.bytes = 0;
    this.wire.send({ items, ...sortGrants(grants) });
  }
}
