import { execFile } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readFileSync, rmdirSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, relative } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { cacheFolder } from "../../src/dev/kafka-jars.js";
import { until } from "./until.js";

// Tools that are not ours, each fetched once into the cache through its own package manager.

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const run = promisify(execFile);
const TOOLS = join(cacheFolder(), "tools");

/** Test files run side by side, and two must not install or build the same thing at once. */
async function alone<T>(name: string, task: () => Promise<T>) {
  const lock = join(tmpdir(), `sublet-tools-${process.env.TEST_RUN_ID ?? process.ppid}-${name}`);
  await until(() => mkdirSync(lock) ?? true, 900_000);
  return task().finally(() => rmdirSync(lock));
}

export async function installed(name: string, install: (folder: string) => Promise<unknown>) {
  const folder = join(TOOLS, name);
  await alone(name, async () => {
    if (existsSync(join(folder, ".done"))) return;
    mkdirSync(folder, { recursive: true });
    await install(folder);
    writeFileSync(join(folder, ".done"), "");
  });
  return folder;
}

async function goTool(name: string, module: string) {
  return join(
    await installed(`${name}-${module.split("@")[1]}`, (GOBIN) =>
      run("go", ["install", module], { env: { ...process.env, GOBIN } }),
    ),
    name,
  );
}

export const grpcurl = () => goTool("grpcurl", "github.com/fullstorydev/grpcurl/cmd/grpcurl@v1.9.4");

export interface Program {
  readonly command: string;
  readonly args: string[];
}

/** A Python with clients/python as it stands, and what the tests need beside it. */
export async function python() {
  const library = join(ROOT, "clients/python");
  const needs = createHash("sha256")
    .update(library + readFileSync(join(library, "pyproject.toml")))
    .digest("hex");
  const folder = await installed(`python-${needs.slice(0, 8)}`, async (venv) => {
    await run("python3", ["-m", "venv", venv]);
    await run(join(venv, "bin/pip"), ["install", "--quiet", "--editable", library, "confluent-kafka>=2.6,<3"]);
  });
  return join(folder, "bin/python");
}

/** The oldest that clients/python supports: from the PATH, from pyenv, or else from conda-forge. */
export async function python310() {
  const asked = run("python3.10", ["-c", "import sys; print(sys.executable)"], {
    env: { ...process.env, PYENV_VERSION: "3.10" },
  });
  const found = await asked.catch(() => undefined);
  if (found !== undefined) return found.stdout.trim();
  const folder = await installed("python-3.10", (prefix) =>
    run("micromamba", ["create", "-y", "-p", join(prefix, "env"), "-c", "conda-forge", "python=3.10"]).catch(
      (cause) => {
        throw new Error("these tests need python3.10, or micromamba to install it", { cause });
      },
    ),
  );
  return join(folder, "env/bin/python");
}

export async function pythonProgram(script: string, ...args: string[]): Promise<Program> {
  return { command: await python(), args: [script, ...args] };
}

/** Builds the Go program in a folder. */
export async function goProgram(cwd: string, ...flags: string[]): Promise<Program> {
  const name = relative(ROOT, cwd).replaceAll("/", "-");
  const command = join(ROOT, ".cache", name);
  await alone(name, () => run("go", ["build", ...flags, "-o", command], { cwd }));
  return { command, args: [] };
}

/** The last major version whose `module: commonjs` ignores a package's `exports`. */
export async function typescript5() {
  const folder = await installed("typescript-5", (prefix) =>
    run("npm", ["install", "--prefix", prefix, "typescript@5"]),
  );
  return join(folder, "node_modules/.bin/tsc");
}

export async function node24() {
  const folder = await installed("node-24", (prefix) =>
    run("npm", [
      "install",
      "--prefix",
      prefix,
      `node-${process.platform === "darwin" ? "bin-darwin" : process.platform}-${process.arch}@24`,
    ]),
  );
  return join(
    folder,
    "node_modules",
    `node-${process.platform === "darwin" ? "bin-darwin" : process.platform}-${process.arch}`,
    "bin/node",
  );
}

/** A program from the system's packages. As root on Debian it is installed; elsewhere the error says what is needed. */
export async function systemTool(command: string, debianPackage = command) {
  const find = () =>
    [...(process.env.PATH ?? "").split(":"), "/usr/sbin"].map((folder) => join(folder, command)).find(existsSync);
  if (find() === undefined && process.getuid?.() === 0 && existsSync("/usr/bin/apt-get")) {
    const options = { env: { ...process.env, DEBIAN_FRONTEND: "noninteractive" }, maxBuffer: 2 ** 26 };
    await alone("apt", async () => {
      await run("apt-get", ["update", "-qq"], options);
      await run("apt-get", ["install", "-y", "-qq", "--no-install-recommends", debianPackage], options);
    });
  }
  const path = find();
  if (path === undefined) throw new Error(`these tests need ${command}: install the package ${debianPackage}`);
  return path;
}
