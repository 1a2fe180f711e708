import { lstatSync, readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { freshClone, shell } from "../support/fresh-clone.js";
import { background } from "../support/library.js";
import { scratchFile, scratchFolder } from "../support/scratch.js";
import { run } from "../support/toolchains.js";
import { until } from "../support/until.js";

const NATIVE_CALLS = `
  const bytes = Buffer.from("a");
  const [snappy, lz4] = [require("snappy"), require("lz4-napi")];
  [require("@node-rs/crc32").crc32c(bytes), snappy.uncompressSync(snappy.compressSync(bytes)), lz4.uncompressSync(lz4.compressSync(bytes))].join()`;

test("npm install -g from a git URL replaces an earlier install with a sublet that works", {
  timeout: 900_000,
}, async () => {
  const [clone, prefix] = [await freshClone(), scratchFolder()];
  const [root, sublet] = [join(prefix, "lib/node_modules"), join(prefix, "bin/sublet")];
  // A stand-in, which spares a second build. With it, npm does all that it does in a first install, and more.
  const earlier = dirname(scratchFile("package.json", '{"name":"sublet-broker","version":"0.0.1"}'));
  await shell(`npm install -g --install-links ${earlier} --prefix ${prefix}`, prefix);
  await shell(`npm install -g git+file://${clone} --prefix ${prefix}`, prefix);
  const folder = join(root, "sublet-broker");
  expect([readdirSync(root), lstatSync(folder).isDirectory()]).toEqual([["sublet-broker"], true]);
  expect((await run(process.execPath, ["-p", NATIVE_CALLS], { cwd: folder })).stdout).toBe("3251651376,a,a\n");

  const server = background(sublet, ["dev", "--memory", "--topic", "t", "--listen", "127.0.0.1:0"], { cwd: prefix });
  const url = await until(() => /ready on (http:\/\/[\d.:]+)/.exec(server.lines.join("\n"))?.[1]);
  expect((await run(sublet, ["publish", "t", "a", "--server", url])).stdout).toBe("Published 1 message to t.\n");
  const page = await (await fetch(url)).text();
  const files = [...page.matchAll(/(?:src|href)="([^"#]+\.\w+)"/g)].map(([, path]) => new URL(path, url));
  const statuses = await Promise.all(files.map(async (file) => (await fetch(file)).status));
  expect(new Set(statuses)).toEqual(new Set([200]));
  expect(await server.signal("SIGTERM")).toBe(0);
});
