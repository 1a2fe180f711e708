import { accessSync, constants, statSync } from "node:fs";
import { basename, delimiter, join } from "node:path";

/** EX_DATAERR in sysexits.h: the input is at fault. */
export const REJECT_EXIT_CODE = 65;
/** Where the system looks when there is no PATH. */
const DEFAULT_PATH = "/usr/bin:/bin";

function isFile(path: string, mode: number): boolean {
  try {
    accessSync(path, mode);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}

/** A folder of the same name would be another, which this process cannot see. */
export function isWorkingFolderGone(): boolean {
  try {
    return statSync(".").nlink === 0;
  } catch {
    return false;
  }
}

/** The files that a command is made of, any of which a deploy can take away. */
export class Program {
  readonly name: string;
  /** As in `python3 -u resize.py`: the first argument that is no flag, if it is a file at the start. */
  private readonly script: string | undefined;

  constructor([name = "", ...args]: readonly string[]) {
    const first = args.find((argument) => !argument.startsWith("-"));
    this.name = name;
    this.script = first !== undefined && isFile(first, constants.R_OK) ? first : undefined;
  }

  /** Why it cannot be started, if that shows without trying. */
  get obstacle(): string | undefined {
    const { name } = this;
    const folders = name.includes("/") ? [""] : (process.env.PATH ?? DEFAULT_PATH).split(delimiter);
    if (folders.some((folder) => isFile(join(folder, name), constants.X_OK))) return undefined;
    return `cannot run ${JSON.stringify(name)}: there is no such program, or it is not executable`;
  }

  /** Differs once the script has been moved, replaced or written to. */
  get version(): string {
    try {
      const stat = this.script === undefined ? undefined : statSync(this.script);
      return `${stat?.ino} ${stat?.ctimeMs}`;
    } catch {
      return "none";
    }
  }

  /** Whether a run that said this may have met its script in the middle of a deploy that is over now. */
  wasReplacedUnder(said: string, versionAtStart: string): boolean {
    return this.script !== undefined && said.includes(basename(this.script)) && this.version !== versionAtStart;
  }

  /** Whether a run that said this has failed for want of one of its files, and which. */
  explainFailure(said: string): string | undefined {
    const { script, name } = this;
    if (script !== undefined && said.includes(basename(script)) && !isFile(script, constants.R_OK))
      return `${JSON.stringify(script)} is gone, or cannot be read`;
    return said.includes(basename(name)) ? this.obstacle : undefined;
  }

  explainStart({ code, message }: NodeJS.ErrnoException): string {
    const known: Readonly<Record<string, string>> = {
      ENOENT: "it is missing, or the interpreter in its first line is",
      ETXTBSY: "it is being written",
      EMFILE: "this process has too many open files",
      EAGAIN: "the limit on processes is reached",
      ENOMEM: "there is too little memory",
    };
    return this.obstacle ?? `cannot run ${JSON.stringify(this.name)}: ${known[code ?? ""] ?? message}`;
  }
}
