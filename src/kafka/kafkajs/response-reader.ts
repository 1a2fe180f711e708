import type { OnReadOpts } from "node:net";
import { responseMemory } from "../fetch-memory.js";

const SIZE_BYTES = 4;
/** Every socket reads into this, and what it read is copied out before another can. */
const shared = Buffer.allocUnsafeSlow(64 * 1024);

/**
 * Cuts a socket's bytes into responses, and has the socket read a large one straight into its place.
 * kafkajs would keep each chunk and then join them, which doubles the memory that a fetch goes through.
 */
export class ResponseReader {
  private readonly size = Buffer.alloc(SIZE_BYTES);
  private target: Buffer = this.size;
  private filled = 0;

  /** `accepts` is asked before memory is taken for a response. After a no, the socket must be closed. */
  constructor(
    private readonly accepts: (bytes: number) => boolean,
    private readonly received: (response: Buffer) => void,
  ) {}

  readonly onread: OnReadOpts = {
    buffer: () => (this.target.length - this.filled > shared.length ? this.target.subarray(this.filled) : shared),
    callback: (count, buffer) => {
      if (buffer !== shared) return this.advance(count);
      for (let at = 0; at < count; ) {
        const copied = shared.copy(this.target, this.filled, at, count);
        at += copied;
        if (!this.advance(copied)) return false;
      }
      return true;
    },
  };

  private advance(count: number): boolean {
    const { target, size } = this;
    this.filled += count;
    if (this.filled < target.length) return true;
    this.filled = 0;
    if (target === size) {
      if (!this.accepts(size.readInt32BE())) return false;
      this.target = responseMemory.take(size.readInt32BE());
    } else {
      this.target = size;
      this.received(target);
    }
    return true;
  }
}
