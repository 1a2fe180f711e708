import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { pathToFileURL } from "node:url";
import { installed, ROOT, run } from "./toolchains.js";

export interface Release {
  readonly version: string;
  readonly commit: string;
}

/** Every release, oldest first. The compat suite holds the working tree to each of them. */
export const RELEASES: readonly Release[] = [
  // One line for each.
  { version: "0.1.0", commit: "24e0b849668e8e887efcef104a19e00d17487b34" },
];

const MAX_STEP_MS = 600_000;
const MAX_OUTPUT_BYTES = 2 ** 26;

/** A built copy of Sublet, with its sources and its own packages. */
export class Build {
  constructor(readonly folder: string) {}

  get cli() {
    return this.path("dist/src/cli/main.js");
  }

  path(file: string) {
    return join(this.folder, file);
  }

  /** A compiled module, such as "src/core/checkpoint.js". */
  module(file: string) {
    return import(pathToFileURL(join(this.folder, "dist", file)).href);
  }

  /** What a program gets from `import "sublet-broker/worker"`. */
  library(): Promise<typeof import("../../src/worker/index.js")> {
    return import(pathToFileURL(createRequire(this.path("package.json")).resolve("sublet-broker/worker")).href);
  }
}

/** The working tree, as `npm run build` left it. */
export const CURRENT = new Build(ROOT);

/** Any commit of this checkout, by a name that git knows, to be built as a release is. */
export async function releaseAt(name: string): Promise<Release> {
  const { stdout } = await git("rev-parse", "--verify", "--end-of-options", `${name}^{commit}`).catch((cause) => {
    throw new Error(`"${name}" is not a commit of this checkout`, { cause });
  });
  return { version: stdout.slice(0, 7), commit: stdout.trim() };
}

/** Builds a release from its commit, unless the tool cache has it already. */
export async function built(release: Release) {
  // Vitest leaves what is under node_modules to Node, so the release's code runs as it does for its users.
  const placeIn = (folder: string) => join(folder, "node_modules/sublet-broker");
  const folder = await installed(`release-${release.commit}`, (empty) => install(release, placeIn(empty)));
  return new Build(placeIn(folder));
}

/** The build gets its name only when it is whole, so neither a run that was killed nor one beside this can spoil it. */
async function install(release: Release, place: string) {
  if (existsSync(place)) return;
  await findCommit(release);
  mkdirSync(dirname(place), { recursive: true });
  const cwd = mkdtempSync(join(place, "../../unfinished-"));
  const options = { cwd, timeout: MAX_STEP_MS, maxBuffer: MAX_OUTPUT_BYTES };
  try {
    await git("archive", "--output", join(cwd, "sources.tar"), release.commit);
    await run("tar", ["-xf", "sources.tar"], options);
    await run("npm", ["ci", "--include=dev", "--ignore-scripts", "--no-audit", "--no-fund"], options);
    await run("npm", ["run", "build"], options);
    renameSync(cwd, place);
  } catch (error) {
    if (!existsSync(place)) throw new Error(`release ${release.version} could not be built`, { cause: error });
  } finally {
    rmSync(cwd, { recursive: true, force: true });
  }
}

async function findCommit({ version, commit }: Release) {
  const check = () => git("cat-file", "-e", `${commit}^{commit}`);
  try {
    await check().catch(() => git("fetch", "--no-tags", "origin", commit).then(check));
  } catch (error) {
    throw new Error(
      `These tests build release ${version} from commit ${commit}, which is not in this checkout and could not be ` +
        "fetched from origin. Run them in a git clone with its whole history, or with a SUBLET_CACHE_DIR that such " +
        `a clone has filled. ${(error as Error).message}`,
    );
  }
}

/** Names the repository, or a checkout with no .git would use whichever one lies above it. */
function git(...args: string[]) {
  const env = { ...process.env, GIT_TERMINAL_PROMPT: "0" };
  return run("git", ["--git-dir", join(ROOT, ".git"), ...args], { cwd: ROOT, env, timeout: MAX_STEP_MS });
}
