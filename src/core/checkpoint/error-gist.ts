export const ERROR_NOT_KEPT = "its error did not fit in the checkpoint";

const LONG_CHARS = 200;
const GIST_CHARS = 60;
const STUB_CHARS = 16;
/** How many different errors a list takes in each form, before it goes on with the next shorter one. */
const MOST_LONG = 128;
const MOST_GISTS = 4096;
const MOST_STUBS = 16_384;

export function longFormOf(error: string): string {
  return error.slice(0, LONG_CHARS);
}

/** Its start, with "#" for each word that has a digit. Errors that differ only in an id or a time then become one. */
export function gistOf(error: string): string {
  return longFormOf(error)
    .replace(/[\w-]+/g, (word) => (/\d/.test(word) ? "#" : word))
    .slice(0, GIST_CHARS);
}

/** The longest form of an error that a list has already, or has room for. */
export function formFor(error: string, list: Pick<ReadonlyMap<string, unknown>, "has" | "size">): string {
  const long = longFormOf(error);
  if (list.size < MOST_LONG || list.has(long)) return long;
  const gist = gistOf(error);
  if (list.size < MOST_GISTS || list.has(gist)) return gist;
  const stub = gist.slice(0, STUB_CHARS);
  return list.size < MOST_STUBS || list.has(stub) ? stub : ERROR_NOT_KEPT;
}
