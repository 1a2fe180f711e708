export const MAX_LEASE_ID_CHARS = 512;

/** The part of a lease id that all leases of one partition share for one term. */
export interface LeaseScope {
  readonly queue: string;
  readonly topic: string;
  readonly partition: number;
  readonly epoch: number;
  readonly term: number;
}

export interface LeaseRef {
  readonly scope: LeaseScope;
  readonly offset: number;
  /** Counts this message's leases within the term, so that (term, serial) never repeats. */
  readonly serial: number;
}

interface KnownScope {
  readonly scope: LeaseScope;
  readonly prefix: string;
  readonly hash: number;
}

const SCOPE = /^([\w.-]+):([\w.-]*):(\d{1,10}):([0-9a-z]{1,7}):(\d{1,10})$/;
const MAX_CACHED_SCOPES = 4096;
const COLON = 58;
const ZERO = 48;
const MAX_TAIL_CHARS = 40;

function mix(hash: number, value: number): number {
  const product = Math.imul(hash ^ value, 0x9e3779b1);
  return product ^ (product >>> 15);
}

function writeNumber(out: Uint8Array, at: number, value: number): number {
  let end = at + 2;
  for (let limit = 10; value >= limit; limit *= 10) end++;
  out[at] = COLON;
  let index = end - 1;
  let large = value;
  for (; large >= 2 ** 31; large = Math.floor(large / 10)) out[index--] = ZERO + (large % 10);
  for (let rest = large | 0; index > at; rest = (rest / 10) | 0) out[index--] = ZERO + (rest % 10);
  return end;
}

function hashText(text: string): number {
  let hash = 1;
  for (let index = 0; index < text.length; index++) hash = mix(hash, text.charCodeAt(index));
  return hash;
}

/** Catches ids that were cut or mistyped. It is no signature. */
function checksum(scopeHash: number, offset: number, serial: number): number {
  return mix(mix(mix(scopeHash, offset | 0), (offset / 2 ** 32) | 0), serial) >>> 2;
}

/**
 * Makes `QUEUE:TOPIC:PARTITION:EPOCH:TERM:OFFSET:SERIAL:CHECKSUM`, which needs no quoting in a
 * shell or in JSON. The topic is left empty when it has the queue's name.
 */
export class LeaseIdWriter {
  private readonly prefix: string;
  private readonly prefixBytes: Uint8Array;
  private readonly hash: number;

  constructor({ queue, topic, partition, epoch, term }: LeaseScope) {
    this.prefix = [queue, topic === queue ? "" : topic, partition, epoch.toString(36), term].join(":");
    this.prefixBytes = Buffer.from(this.prefix, "latin1");
    this.hash = hashText(this.prefix);
  }

  write(offset: number, serial: number): string {
    return `${this.prefix}:${offset}:${serial}:${checksum(this.hash, offset, serial)}`;
  }

  /** At least the length of any id that it writes. */
  get maxLength(): number {
    return this.prefix.length + MAX_TAIL_CHARS;
  }

  /** The same as bytes, with no string made on the way. Returns where they end. */
  writeInto(out: Uint8Array, at: number, offset: number, serial: number): number {
    out.set(this.prefixBytes, at);
    const offsetEnd = writeNumber(out, at + this.prefixBytes.length, offset);
    return writeNumber(out, writeNumber(out, offsetEnd, serial), checksum(this.hash, offset, serial));
  }
}

/** Parses lease ids. It remembers the scopes of valid ones, since nearly every id repeats one. */
export class LeaseIdReader {
  private readonly scopes = new Map<string, KnownScope>();
  private recent: KnownScope | undefined;
  private end = 0;

  read(id: string): LeaseRef | undefined {
    if (id.length > MAX_LEASE_ID_CHARS) return undefined;
    this.end = id.length;
    const sum = this.takeNumber(id);
    const serial = this.takeNumber(id);
    const offset = this.takeNumber(id);
    if (!Number.isSafeInteger(sum + serial + offset)) return undefined;
    const prefix = id.slice(0, this.end);
    const cached = prefix === this.recent?.prefix ? this.recent : this.scopes.get(prefix);
    const known = cached ?? parseScope(prefix);
    if (known === undefined || checksum(known.hash, offset, serial) !== sum) return undefined;
    if (cached === undefined) {
      if (this.scopes.size >= MAX_CACHED_SCOPES) this.scopes.clear();
      this.scopes.set(known.prefix, known);
    }
    this.recent = known;
    return { scope: known.scope, offset, serial };
  }

  /** Takes `:DIGITS` off the end. NaN when that is not what stands there. */
  private takeNumber(id: string): number {
    let value = 0;
    for (let scale = 1; this.end > 0; scale *= 10) {
      const code = id.charCodeAt(--this.end);
      if (code === COLON && scale > 1) return value;
      if (code < ZERO || code > ZERO + 9) break;
      value += (code - ZERO) * scale;
    }
    return Number.NaN;
  }
}

function parseScope(prefix: string): KnownScope | undefined {
  const [, queue, topic, partition, epoch = "", term] = SCOPE.exec(prefix) ?? [];
  if (queue === undefined) return undefined;
  const scope = {
    queue,
    topic: topic || queue,
    partition: Number(partition),
    epoch: Number.parseInt(epoch, 36),
    term: Number(term),
  };
  return { scope, prefix, hash: hashText(prefix) };
}
