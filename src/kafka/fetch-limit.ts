const MIN_BYTES = 32 * 1024;
/** No fetch is this large, so from here on there is no limit. */
const FREE_BYTES = 64 * 1024 * 1024;
const GROWTH = 1.125;

/**
 * The size of fetch that a quota lets through. Kafka throws away the data of a fetch that would pass the quota,
 * so a large one gets nothing for as long as anything else is being read.
 */
export class FetchLimit {
  bytes = Infinity;

  /** A fetch of this size, with data waiting, was throttled and came back empty. */
  refused(askedBytes: number): void {
    this.bytes = Math.max(MIN_BYTES, Math.min(this.bytes, askedBytes >> 1));
  }

  /** A fetch for data that was waiting was not throttled. */
  granted(): void {
    this.bytes = this.bytes >= FREE_BYTES ? Infinity : Math.ceil(this.bytes * GROWTH);
  }
}
