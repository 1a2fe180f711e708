import { existsSync, mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { clean, freshClone, shell } from "../support/fresh-clone.js";
import { background, isAlive } from "../support/library.js";
import { codeBlock, fencedBlocks } from "../support/readme.js";
import { scratchFolder } from "../support/scratch.js";
import { CLI } from "../support/server-process.js";
import { grpcurl, ROOT, run, typescript5 } from "../support/toolchains.js";
import { eventually, until } from "../support/until.js";

// What someone does on their first day, in the words of the README and the tutorial.
// Each `sublet dev` looks for the same port for its Kafka, so these tests share a file and run one at a time.

const LONG = { timeout: 900_000 };
const USUAL = "127.0.0.1:7468";

async function demoOf(started: ReturnType<typeof background>) {
  await until(() => {
    if (!started.lines.some((line) => /^produced \d+ \| done: quick [1-9]/.test(line)))
      throw new Error(started.errors.join("\n"));
    return true;
  }, 600_000);
  return /ready on http:\/\/([\d.:]+)/.exec(started.lines.join("\n"))?.[1] as string;
}

/** A PATH on which `sublet` is this build, as a global install would leave it. */
function pathWith(cli: string) {
  const folder = scratchFolder();
  symlinkSync(cli, join(folder, "sublet"));
  return `${folder}:${process.env.PATH}`;
}

const COMMONJS_PROGRAM = `
import { testHandler } from "sublet-broker/testing";
import { IdleReason, type Job, work } from "sublet-broker/worker";

const handler = (job: Job<string | null>) => job.reject(\`\${job.value} \${IdleReason.PAUSED}\`);
export const start = () => work({ queue: "try", decode: "text" }, handler);
// @ts-expect-error: the types are real ones
export const slip = () => work({ queue: 7 }, handler);
export const typed = () => testHandler((job) => job.value?.trim(), { value: "v" }, { decode: "text" });
void testHandler(handler, { value: "v" }, { decode: "text" }).then((outcome) => console.log(JSON.stringify(outcome)));
`;

/** A CommonJS folder of the project compiles with each `module`, and runs on a loader that takes no ES modules too. */
async function checkCommonJs(project: string) {
  const cwd = join(project, "old");
  mkdirSync(cwd);
  writeFileSync(join(cwd, "package.json"), '{"type":"commonjs"}');
  writeFileSync(join(cwd, "program.ts"), COMMONJS_PROGRAM);
  const common = [
    "--strict",
    "--target",
    "es2022",
    "--typeRoots",
    join(ROOT, "node_modules/@types"),
    "--types",
    "node",
  ];
  for (const tsc of [await typescript5(), join(ROOT, "node_modules/.bin/tsc")])
    for (const module of ["commonjs", "node16"]) {
      const result = await run(tsc, [...common, "--module", module, "program.ts"], { cwd }).catch((error) => error);
      expect([result.code, result.stdout], `${tsc} ${module}`).toEqual([undefined, ""]);
      for (const flags of [[], ["--no-experimental-require-module"]])
        expect((await run(process.execPath, [...flags, "program.js"], { cwd })).stdout).toBe(
          '{"verb":"reject","reason":"v 12"}\n',
        );
    }
}

async function descendants(pid: number): Promise<number[]> {
  const { stdout } = await run("pgrep", ["-P", String(pid)]).catch(() => ({ stdout: "" }));
  const children = stdout.split("\n").filter(Boolean).map(Number);
  return [...children, ...(await Promise.all(children.map(descendants))).flat()];
}

test(
  "npm start on a fresh clone runs the demo on Kafka, its lines and the README's work, and Ctrl-C leaves nothing",
  LONG,
  async () => {
    const cwd = await freshClone();
    expect(codeBlock("npm start")).toMatch(/^npm start .*\nnpm test /);
    const started = background("npm", ["start"], { cwd, env: clean, detached: true });
    const address = await demoOf(started);
    expect(started.lines.join("\n")).toContain("with Kafka on");

    const PATH = `${dirname(await grpcurl())}:${pathWith(join(cwd, "dist/src/cli/main.js"))}`;
    const env = { PATH, SUBLET_SERVER: address };
    const follow = async (text: string) => (await shell(text.replaceAll(USUAL, address), cwd, env)).stdout;
    expect(await follow(started.lines.filter((line) => line.includes("grpcurl -plaintext")).join("\n"))).toContain(
      '"totalBacklog": "99"',
    );
    expect(await follow(codeBlock("grpcurl"))).toContain('"totalBacklog": "98"');
    expect(await follow(codeBlock("$API/Receive", "docs/workers.md"))).toBe('{"failures":[]}');
    expect(await follow(codeBlock("sublet publish"))).toContain("Published 1 message to try");

    const family = await descendants(started.child.pid as number);
    process.kill(-(started.child.pid as number), "SIGINT");
    await started.exited;
    for (const pid of family) await until(async () => !(await isAlive(pid)));
    expect(family.length).toBeGreaterThanOrEqual(3);
  },
);

test.each([
  [
    "npm pack",
    async (clone: string) => `npm install ${join(clone, (await shell("npm pack --silent", clone)).stdout.trim())}`,
  ],
  ["a git URL", async (clone: string) => codeBlock("npm install git+").replace("/path/to/sublet", clone)],
])(
  "installed from %s, the demo runs, and a strict project compiles and runs the README's worker",
  LONG,
  async (_, installLine) => {
    const project = join(scratchFolder(), "project");
    mkdirSync(project);
    writeFileSync(join(project, "package.json"), '{"type":"module","private":true}');
    await shell(await installLine(await freshClone()), project);
    expect(existsSync(join(project, "node_modules/sublet-broker/proto/sublet/v1/dispatch.proto"))).toBe(true);
    for (const file of ["worker.ts", "worker.mjs"])
      writeFileSync(join(project, file), codeBlock('from "sublet-broker/worker"'));
    const types = `--typeRoots ${join(ROOT, "node_modules/@types")} --types node`;
    await shell(
      `${join(ROOT, "node_modules/.bin/tsc")} --strict --module nodenext --target es2022 ${types} worker.ts`,
      project,
    );

    await checkCommonJs(project);

    const demo = background(join(project, "node_modules/.bin/sublet"), ["dev", "--demo", "--listen", "127.0.0.1:0"], {
      cwd: project,
    });
    const worker = background(process.execPath, ["worker.mjs"], {
      cwd: project,
      env: { SUBLET_SERVER: await demoOf(demo) },
    });
    await until(() => worker.lines.length === 100);
    expect([await worker.signal("SIGTERM"), await demo.signal("SIGTERM")]).toEqual([0, 0]);
  },
);

/** Output without what differs from run to run: ports, times, long waits and the widths of columns. */
const steady = (output: string) =>
  output
    .replaceAll(/127\.0\.0\.1:\d+/g, "ADDRESS")
    .replaceAll(/\d{4}-\d\d-\d\dT[\d:]+Z/g, "TIME")
    .replaceAll(/\b\d+(m| min)\b/g, "MINUTES")
    .replaceAll(/ +/g, " ")
    .trim();

/** In what a page shows, a line of "…" stands for any lines. */
function expectAsShown(output: string, shown: string) {
  const parts = steady(shown).split(/\n?…\n?/);
  const pattern = parts.map((part) => part.replaceAll(/[.*+?^${}()|[\]\\]/g, "\\$&")).join(".*");
  expect(steady(output)).toMatch(new RegExp(`^${pattern}$`, "s"));
}

/** A command that is left running, with all that it has printed. */
function terminal(command: string, cwd: string, env: object) {
  const started = background("bash", ["-c", `exec 2>&1; exec ${command}`], { cwd, env });
  // Hooks run last to first, so `sublet dev` can delete its Kafka's data before it is killed.
  onTestFinished(async () => void (await started.signal("SIGINT")));
  return { ...started, output: () => started.lines.join("\n") };
}

// On the page, a `text` block is the output of the command before it, and a `log` block is what the worker prints next.
test("each step of the tutorial prints what its page shows", LONG, async () => {
  const [install, ...blocks] = fencedBlocks("docs/tutorial.md");
  // The install takes too long to repeat here. It has a test of its own.
  expect(install.code).toBe(codeBlock("npm install -g"));
  const cwd = scratchFolder();
  const env: Record<string, string> = { PATH: pathWith(CLI) };
  let server: ReturnType<typeof terminal> | undefined;
  let worker: ReturnType<typeof terminal> | undefined;
  let workerLog = "";
  for (const [index, { language, code }] of blocks.entries()) {
    const shown = blocks[index + 1]?.language === "text" ? blocks[index + 1].code : "";
    const follow = async () => expectAsShown((await shell(`exec 2>&1\n${code}`, cwd, env)).stdout, shown);
    if (language === "log") {
      workerLog += code;
      await eventually(() => expectAsShown(worker?.output() ?? "", workerLog));
    } else if (language !== "sh") expect([blocks[index - 1].language, language]).toEqual(["sh", "text"]);
    else if (code.startsWith("sublet dev")) {
      server = terminal(code, cwd, { ...env, SUBLET_LISTEN: "127.0.0.1:0" });
      const { output } = server;
      await until(() => output().includes("Ctrl-C"), 600_000);
      expectAsShown(output(), shown);
      env.SUBLET_SERVER = /ready on (http:[^,]+)/.exec(output())?.[1] as string;
    } else if (code.startsWith("sublet work")) worker = terminal(code, cwd, env);
    // A command that only looks can come before the server has heard from the worker.
    else if (/^sublet (explain|messages|dlq list)/.test(code)) await eventually(follow);
    else await follow();
  }
  expect([await worker?.signal("SIGINT"), await server?.signal("SIGINT")]).toEqual([0, 0]);
  expectAsShown(worker?.output() ?? "", workerLog);
});

test("without Java, sublet dev says so and runs on the in-memory log", async () => {
  const demo = background(process.execPath, [CLI, "dev", "--demo", "--listen", "127.0.0.1:0"], {
    env: { PATH: scratchFolder() },
  });
  await demoOf(demo);
  expect(demo.errors).toEqual(["Java is not installed, so this runs on an in-memory log, not on Kafka."]);
  expect(await demo.signal("SIGINT")).toBe(0);
});

test("importing the worker library loads no server code and no kafkajs", async () => {
  const hook = "export const load = (url, context, next) => { process._rawDebug(url); return next(url, context); }";
  const script = `(await import("node:module")).register("data:text/javascript," + ${JSON.stringify(hook)}); await import("sublet-broker/worker");`;
  const loaded = (await run(process.execPath, ["--input-type=module", "-e", script], { cwd: ROOT })).stderr
    .split("\n")
    .filter((url) => url.startsWith("file:"));
  expect(loaded.some((url) => url.endsWith("dist/src/worker/worker.js"))).toBe(true);
  expect(
    loaded.filter(
      (url) => !/dist\/(src\/worker|src\/wire|gen)\/|node_modules\/@(connectrpc|bufbuild\/protobuf)/.test(url),
    ),
  ).toEqual([]);
});
