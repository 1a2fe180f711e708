const LOW = 2 ** 32;

/**
 * 53 bits for a key, which has one character for each byte. It is never 0. Keys with the same hash share a line.
 * The state topic stores these, so this function must not change.
 */
export function hashKey(key: string): number {
  let low = 0x811c9dc5 | 0;
  let high = key.length;
  for (let index = 0; index < key.length; index++) {
    const byte = key.charCodeAt(index);
    low = Math.imul(low ^ byte, 0x01000193);
    high = Math.imul(high + byte, 0x5bd1e995);
    high ^= high >>> 15;
  }
  return (stir(high ^ stir(low)) >>> 11) * LOW + (stir(low + high) >>> 0) || 1;
}

/** 32 bits of a key's hash for a table. A random `seed` keeps a producer from choosing keys that share a bucket. */
export function mix(keyHash: number, seed: number): number {
  return stir(stir(keyHash ^ seed) + ((keyHash / LOW) | 0));
}

/** Makes each of 32 bits depend on all of them. */
function stir(bits: number): number {
  const once = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b);
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35);
  return twice ^ (twice >>> 16);
}
