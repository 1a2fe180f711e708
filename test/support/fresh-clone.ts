import { cpSync, existsSync } from "node:fs";
import { join } from "node:path";
import { scratchFolder } from "./scratch.js";
import { ROOT, run } from "./toolchains.js";

// The variables that npm sets for this test run would point the inner npm at this checkout.
export const clean = Object.fromEntries(
  Object.entries(process.env).map(([name, value]) => [
    name,
    /^npm_(package|lifecycle|config_local)/.test(name) ? undefined : value,
  ]),
);
export const shell = (script: string, cwd: string, env = {}) =>
  run("bash", ["-eo", "pipefail", "-c", script], { cwd, env: { ...clean, ...env } });

/** A repository with what the work tree holds now, and nothing built or installed. */
export async function freshClone() {
  const folder = join(scratchFolder(), "sublet");
  const files = (await run("git", ["ls-files", "--cached", "--others", "--exclude-standard"], { cwd: ROOT })).stdout
    .trim()
    .split("\n");
  for (const file of files.filter((name) => existsSync(join(ROOT, name)))) cpSync(join(ROOT, file), join(folder, file));
  await shell(
    "git init -q && git add -A && git -c user.name=test -c user.email=test@localhost commit -qm test",
    folder,
  );
  return folder;
}
