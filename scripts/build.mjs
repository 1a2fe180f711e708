// Installs the packages and builds dist/, each only if it is out of date, so that
// `npm start` and `npm test` work on a fresh clone. With --force it always builds.
import { execSync } from "node:child_process";
import { createHash } from "node:crypto";
import { chmodSync, cpSync, existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { copyDependencies, reclaimGlobalFolder } from "./global-install.mjs";

/** @param {string[]} paths */
function digest(paths) {
  const hash = createHash("sha256");
  for (const path of paths)
    if (existsSync(path) && statSync(path).isFile()) hash.update(path).update(readFileSync(path));
  return hash.digest("hex");
}

/** @param {string} folder */
function filesIn(folder) {
  return readdirSync(folder, { recursive: true, encoding: "utf8" })
    .sort()
    .map((name) => join(folder, name));
}

/** @param {string} stamp @param {string} wanted @param {() => void} work */
function refresh(stamp, wanted, work) {
  if (existsSync(stamp) && readFileSync(stamp, "utf8") === wanted) return;
  work();
  writeFileSync(stamp, wanted);
}

/** Output goes to standard error, since `npm pack` prints its result on standard output. @param {string} command */
function run(command) {
  execSync(command, { stdio: ["ignore", 2, 2] });
}

// First, since npm is unpacking into that folder at this moment.
const globalFolder = reclaimGlobalFolder();

// `prepare` runs within an install, which must not start another.
if (process.env.npm_lifecycle_event !== "prepare" || !existsSync("node_modules/typescript")) {
  const installed = "node_modules/.package-lock.json";
  if (
    !existsSync("node_modules/typescript") ||
    !existsSync(installed) ||
    statSync(installed).mtimeMs + 5000 < statSync("package-lock.json").mtimeMs
  ) {
    console.error("Installing packages…");
    // npm hands its own flags down, such as the -g of `npm install -g`, and they are not meant for this install.
    const here = "--global=false --location=project --dry-run=false";
    run(`npm ci ${here} --include=dev --include=optional --ignore-scripts --no-audit --no-fund`);
  }
}

if (process.argv.includes("--force")) rmSync("dist", { recursive: true, force: true });
refresh(
  "dist/.built",
  digest([...filesIn("src"), ...filesIn("gen"), ...filesIn("scripts"), "tsconfig.json", "package-lock.json"]),
  () => {
    console.error("Building…");
    rmSync("dist", { recursive: true, force: true });
    run("node node_modules/typescript/bin/tsc");
    run("node node_modules/typescript/bin/tsc -p src/dashboard");
    // For CommonJS projects' types, and for loaders such as Jest's. Node itself requires the ES modules.
    run("node node_modules/typescript/bin/tsc -p scripts/tsconfig.commonjs.json");
    writeFileSync("dist/commonjs/package.json", '{ "type": "commonjs" }\n');
    cpSync("src/dashboard", "dist/src/dashboard", { recursive: true, filter: (path) => !/\.(ts|json)$/.test(path) });
    cpSync("gen/descriptors.binpb", "dist/gen/descriptors.binpb");
    chmodSync("dist/src/cli/main.js", 0o755);
  },
);

if (globalFolder !== undefined) copyDependencies(globalFolder);
