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

const SCOPE = /^([\w.-]+):([\w.-]*):(\d{1,10}):([0-9a-z]{1,7}):(\d{1,10})$/;
const MAX_CACHED_SCOPES = 4096;
const COLON = 58;

function mix(hash: number, value: number): number {
  const product = Math.imul(hash ^ value, 0x9e3779b1);
  return product ^ (product >>> 15);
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
  private readonly hash: number;

  constructor({ queue, topic, partition, epoch, term }: LeaseScope) {
    this.prefix = [queue, topic === queue ? "" : topic, partition, epoch.toString(36), term].join(":");
    this.hash = hashText(this.prefix);
  }

  write(offset: number, serial: number): string {
    return `${this.prefix}:${offset}:${serial}:${checksum(this.hash, offset, serial)}`;
  }
}

/** Parses lease ids. It remembers the scopes of valid ones, since nearly every id repeats one. */
export class LeaseIdReader {
  private readonly scopes = new Map<string, { scope: LeaseScope; hash: number }>();
  private end = 0;

  read(id: string): LeaseRef | undefined {
    if (id.length > MAX_LEASE_ID_CHARS) return undefined;
    this.end = id.length;
    const sum = this.takeNumber(id);
    const serial = this.takeNumber(id);
    const offset = this.takeNumber(id);
    if (!Number.isSafeInteger(sum + serial + offset)) return undefined;
    const prefix = id.slice(0, this.end);
    const cached = this.scopes.get(prefix);
    const known = cached ?? parseScope(prefix);
    if (known === undefined || checksum(known.hash, offset, serial) !== sum) return undefined;
    if (cached === undefined) {
      if (this.scopes.size >= MAX_CACHED_SCOPES) this.scopes.clear();
      this.scopes.set(prefix, known);
    }
    return { scope: known.scope, offset, serial };
  }

  /** Takes `:DIGITS` off the end. NaN when that is not what stands there. */
  private takeNumber(id: string): number {
    let value = 0;
    for (let scale = 1; this.end > 0; scale *= 10) {
      const code = id.charCodeAt(--this.end);
      if (code === COLON && scale > 1) return value;
      if (code < 48 || code > 57) break;
      value += (code - 48) * scale;
    }
    return Number.NaN;
  }
}

function parseScope(prefix: string): { scope: LeaseScope; hash: number } | undefined {
  const [, queue, topic, partition, epoch = "", term] = SCOPE.exec(prefix) ?? [];
  if (queue === undefined) return undefined;
  const scope = {
    queue,
    topic: topic || queue,
    partition: Number(partition),
    epoch: Number.parseInt(epoch, 36),
    term: Number(term),
  };
  return { scope, hash: hashText(prefix) };
}
