// The ids of a run's leases, made as docs/api.md describes. The server has its own code for them, tuned for writing
// into responses, and a property test holds the two together.

function mix(hash: number, value: number): number {
  const product = Math.imul(hash ^ value, 0x9e3779b1);
  return product ^ (product >>> 15);
}

/** The id of the lease at an offset, or of the span of `count` leases that starts there. */
export function runLeaseId(prefix: string, offset: number, count: number): string {
  let hash = 1;
  for (let index = 0; index < prefix.length; index++) hash = mix(hash, prefix.charCodeAt(index));
  if (count > 1) hash = mix(hash, count);
  const id = `${prefix}:${offset}:1:${mix(mix(mix(hash, offset | 0), (offset / 2 ** 32) | 0), 1) >>> 2}`;
  return count > 1 ? `${id}+${count}` : id;
}
