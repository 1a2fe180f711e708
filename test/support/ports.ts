import { freePort as freeOrAny } from "../../src/dev/ports.js";

const [FIRST_PORT, BLOCKS, BLOCK_PORTS] = [10_000, 200, 100];
let taken = 0;

/**
 * A port for a process that will listen on it later. Each test process has its own block, below the range
 * that the system hands out, so no other listener or connection takes the port meanwhile.
 */
export function freePort() {
  return freeOrAny(FIRST_PORT + (process.pid % BLOCKS) * BLOCK_PORTS + (taken++ % BLOCK_PORTS));
}
