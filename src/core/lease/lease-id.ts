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
  /** Above 1 for a *span*, which stands for that many leases at consecutive offsets. */
  readonly count: number;
}

interface KnownScope {
  readonly scope: LeaseScope;
  readonly prefix: string;
  readonly hash: number;
}

const SCOPE = /^([\w.-]+):([\w.-]*):(\d{1,10}):([0-9a-z]{1,7}):(\d{1,10})$/;
const MAX_CACHED_SCOPES = 4096;
const COLON = 58;
const PLUS = 43;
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

function spanChecksum(scopeHash: number, offset: number, serial: number, count: number): number {
  return checksum(count === 1 ? scopeHash : mix(scopeHash, count), offset, serial);
}

/** What the ids of a scope start with. */
export function prefixOf({ queue, topic, partition, epoch, term }: LeaseScope): string {
  return [queue, topic === queue ? "" : topic, partition, epoch.toString(36), term].join(":");
}

/** The id of each lease that a span stands for. */
export function idsOf({ scope, offset, serial, count }: LeaseRef): string[] {
  return new LeaseIdWriter(scope).writeEach(offset, serial, count);
}

/**
 * Makes `QUEUE:TOPIC:PARTITION:EPOCH:TERM:OFFSET:SERIAL:CHECKSUM`, which needs no quoting in a
 * shell or in JSON. The topic is left empty when it has the queue's name. A span has `+COUNT` after that.
 */
export class LeaseIdWriter {
  readonly prefix: string;
  readonly prefixBytes: Uint8Array;
  private readonly hash: number;

  constructor(scope: LeaseScope | string) {
    this.prefix = typeof scope === "string" ? scope : prefixOf(scope);
    this.prefixBytes = Buffer.from(this.prefix, "latin1");
    this.hash = hashText(this.prefix);
  }

  write(offset: number, serial: number, count = 1): string {
    const id = `${this.prefix}:${offset}:${serial}:${spanChecksum(this.hash, offset, serial, count)}`;
    return count === 1 ? id : `${id}+${count}`;
  }

  writeEach(offset: number, serial: number, count: number): string[] {
    return Array.from({ length: count }, (_, index) => this.write(offset + index, serial));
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
    const last = this.takeNumber(id);
    const isSpan = id.charCodeAt(this.end) === PLUS;
    const count = isSpan ? last : 1;
    const sum = isSpan ? this.takeNumber(id, COLON) : last;
    const serial = this.takeNumber(id, COLON);
    const offset = this.takeNumber(id, COLON);
    if (!Number.isSafeInteger(sum + serial + offset + count) || (isSpan && (count < 2 || count >= 2 ** 31)))
      return undefined;
    const prefix = id.slice(0, this.end);
    const cached = prefix === this.recent?.prefix ? this.recent : this.scopes.get(prefix);
    const known = cached ?? parseScope(prefix);
    if (known === undefined || spanChecksum(known.hash, offset, serial, count) !== sum) return undefined;
    if (cached === undefined) {
      if (this.scopes.size >= MAX_CACHED_SCOPES) this.scopes.clear();
      this.scopes.set(known.prefix, known);
    }
    this.recent = known;
    return { scope: known.scope, offset, serial, count };
  }

  /** Takes digits off the end, and the colon or the `mark` before them. NaN when that is not what stands there. */
  private takeNumber(id: string, mark = PLUS): number {
    let value = 0;
    for (let scale = 1; this.end > 0; scale *= 10) {
      const code = id.charCodeAt(--this.end);
      if ((code === COLON || code === mark) && scale > 1) return value;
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
