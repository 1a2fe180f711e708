// Makes `npm install -g git+…` work. To build a package from git, npm clones it to a temporary folder and runs
// `npm install` there. That inner install inherits -g, so it moves aside the global folder that the outer one is
// filling, and puts a link to the clone in its place. npm then deletes the clone, and the link leads nowhere.
//
// package.json bundles one small dependency for the same reason. npm then unpacks this package before any other,
// so that nothing else is being written to the folder while it is away.
import {
  cpSync,
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  unlinkSync,
} from "node:fs";
import { join } from "node:path";

/**
 * Puts the package's global folder back in place of the link, and gives its path. In any other kind of install it
 * does nothing: `npm link` and `npm install -g FOLDER` make the same link, and mean it.
 * @returns {string | undefined}
 */
export function reclaimGlobalFolder() {
  const { _PACOTE_NO_PREPARE_: gitUrls, npm_config_global_prefix: prefix, npm_package_name: name } = process.env;
  // npm sets the first of these only for the install inside a temporary clone.
  if (!gitUrls || !prefix || !name) return undefined;
  const root = join(prefix, process.platform === "win32" ? "" : "lib", "node_modules");
  const folder = join(root, name);
  if (!existsSync(folder) || !lstatSync(folder).isSymbolicLink() || realpathSync(folder) !== realpathSync("."))
    return undefined;
  // npm names it with a dot, the name, a dash and a hash.
  const movedAside = readdirSync(root).find((entry) => entry.replace(/-[A-Za-z0-9]{8}$/, "") === `.${name}`);
  unlinkSync(folder);
  if (movedAside === undefined) mkdirSync(folder, { recursive: true });
  else renameSync(join(root, movedAside), folder);
  return folder;
}

/**
 * Files that the outer install unpacked while its folder was away are lost, and it does not notice. So the
 * dependencies are replaced with the clone's, which are whole.
 * @param {string} folder
 */
export function copyDependencies(folder) {
  /** @type {{ packages: Record<string, { dev?: boolean }> }} */
  const { packages } = JSON.parse(readFileSync("package-lock.json", "utf8"));
  rmSync(join(folder, "node_modules"), { recursive: true, force: true });
  for (const [path, { dev }] of Object.entries(packages))
    if (path !== "" && !dev && existsSync(path)) cpSync(path, join(folder, path), { recursive: true });
}
