import { type ByteSink, type VarintReader, writeVarint } from "../collections/varint.js";

// A value that repeats is stored as 0 and then itself the first time, and after that as its number, from 1.

/** Writes the value's number. Returns whether it is new, in which case the caller must write the value next. */
export function writeShared<T>(out: ByteSink, known: Map<T, number>, value: T): boolean {
  const number = known.get(value);
  writeVarint(out, number ?? 0);
  if (number === undefined) known.set(value, known.size + 1);
  return number === undefined;
}

/** Throws a RangeError for a number that no value has. */
export function readShared<T>(reader: VarintReader, known: T[], readValue: () => T): T {
  const value = known[(reader.varint() || known.push(readValue())) - 1];
  if (value === undefined) throw new RangeError("it refers to a key or an error that it does not have");
  return value;
}
