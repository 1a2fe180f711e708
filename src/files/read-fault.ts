const KNOWN: Readonly<Record<string, string>> = {
  ENOENT: "there is no such file",
  EISDIR: "it is a folder",
  EACCES: "permission is denied",
};

/** Why a file could not be read, as a message that names it. */
export function readFault(name: string, { code, message }: NodeJS.ErrnoException): string {
  return `cannot read ${name}: ${KNOWN[code ?? ""] ?? message}`;
}
