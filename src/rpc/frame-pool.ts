const MIN_POOLED_BYTES = 16 * 1024;
const MAX_POOLED_BYTES = 4 * 1024 * 1024;
const MAX_SPARES = 2;

/** Keeps a few large buffers for the next frames. Touching new memory costs more than filling it. */
export class FramePool {
  private readonly spares: ArrayBufferLike[] = [];
  private readonly lent = new WeakSet<ArrayBufferLike>();

  /** At most four times as large as asked, since a worker that does not read keeps all of it alive. */
  take(bytes: number): Buffer {
    if (bytes < MIN_POOLED_BYTES || bytes > MAX_POOLED_BYTES) return Buffer.allocUnsafe(bytes);
    const index = this.spares.findIndex(({ byteLength }) => byteLength >= bytes && byteLength <= bytes * 4);
    const [memory = Buffer.allocUnsafeSlow(Math.ceil(bytes * 1.25)).buffer] =
      index < 0 ? [] : this.spares.splice(index, 1);
    this.lent.add(memory);
    return Buffer.from(memory);
  }

  /** Nothing may read the frame any more. */
  giveBack({ buffer }: Buffer): void {
    if (this.lent.delete(buffer) && this.spares.unshift(buffer) > MAX_SPARES) this.spares.pop();
  }
}
