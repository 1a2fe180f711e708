import { BufferPool } from "../core/collections/buffer-pool.js";

const MIB = 1024 * 1024;

/** For Kafka's answers, each until what is wanted of it has been copied out. */
export const responseMemory = new BufferPool(8 * MIB, 8);

/** For one partition's records. They count in the budget with all of their memory, so they get little slack. */
export const recordMemory = new BufferPool(8 * MIB, 1.25);
