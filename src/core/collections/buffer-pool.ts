const MIN_POOLED_BYTES = 16 * 1024;
const MAX_POOLED_BYTES = 8 * 1024 * 1024;
/** Sizes are rounded up to one of this many steps between two powers of two. */
const STEPS = 4;

/** Keeps a few large buffers for their next use. Touching new memory costs several times more than filling it. */
export class BufferPool {
  /** The latest first. */
  private readonly spares: ArrayBufferLike[] = [];
  private readonly lent = new WeakSet<ArrayBufferLike>();
  private spareBytes = 0;

  constructor(
    private readonly maxSpareBytes: number,
    /** How many times larger than asked for a buffer's memory may be. At least 1.25. */
    private readonly slack: number,
  ) {}

  /** Its content is whatever was there before. It need not be given back. */
  take(bytes: number): Buffer {
    if (bytes < MIN_POOLED_BYTES || bytes > MAX_POOLED_BYTES) return Buffer.allocUnsafe(bytes);
    const index = this.spares.findIndex(({ byteLength }) => byteLength >= bytes && byteLength <= bytes * this.slack);
    const [spare] = index < 0 ? [] : this.spares.splice(index, 1);
    const step = 2 ** (31 - Math.clz32(bytes)) / STEPS;
    const memory = spare ?? Buffer.allocUnsafeSlow(Math.ceil(bytes / step) * step).buffer;
    this.spareBytes -= spare?.byteLength ?? 0;
    this.lent.add(memory);
    return Buffer.from(memory, 0, bytes);
  }

  /** Nothing may read any of its memory from now on. One that is not from this pool is ignored. */
  giveBack({ buffer }: Uint8Array): void {
    if (!this.lent.delete(buffer)) return;
    this.spares.unshift(buffer);
    this.spareBytes += buffer.byteLength;
    while (this.spareBytes > this.maxSpareBytes) this.spareBytes -= (this.spares.pop() as ArrayBufferLike).byteLength;
  }
}
