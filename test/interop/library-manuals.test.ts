import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { freshClone, shell } from "../support/fresh-clone.js";
import { background } from "../support/library.js";
import { codeBlock, codeBlocks } from "../support/readme.js";
import { scratchFolder } from "../support/scratch.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { grpcurl, python310, ROOT, run } from "../support/toolchains.js";
import { eventually, range, until } from "../support/until.js";

// Each library in a new environment outside the checkout, by the words of its own README and of the main one.

const LONG = { timeout: 900_000 };
const PYTHON_PAGE = "clients/python/README.md";
const GO_PAGE = "clients/go/README.md";
const API_PAGE = "docs/api.md";

/** Runs one program of a manual, on a queue of its own, until it has finished three orders. */
async function works(folder: string, file: string, code: string, prepare: () => Promise<string[]>) {
  const queue = await kafka.createTopic();
  await kafka.produce(
    queue,
    range(3).map((order) => ({ key: "k", value: JSON.stringify({ order }) })),
  );
  const server = await serve(queue);
  writeFileSync(join(folder, file), code.replaceAll(/"(try|orders)"/g, `"${queue}"`));
  const [command, ...args] = await prepare();
  const env = { SUBLET_SERVER: server.address, PYTHONUNBUFFERED: "1" };
  const program = background(command, args, { cwd: folder, env });
  await until(async () => program.child.exitCode !== null || (await kafka.committed(queue))[0] === 3);
  return { ...program, outcomes: (await server.lag(queue)).outcomes, records: () => kafka.consume(queue) };
}

async function expectToDrain(...given: Parameters<typeof works>) {
  const program = await works(...given);
  expect(program.outcomes, program.errors.join("\n")).toMatchObject({ acked: 3, nacked: 0 });
  await until(() => program.lines.length === 3);
  expect([await program.signal("SIGTERM"), program.errors]).toEqual([0, []]);
}

async function newPython(interpreter: string) {
  const folder = scratchFolder();
  await run(interpreter, ["-m", "venv", join(folder, "venv")]);
  const env = { PATH: `${join(folder, "venv/bin")}:${process.env.PATH}` };
  const command = async () => [join(folder, "venv/bin/python"), "worker.py"];
  return { folder, command, follow: (script: string, cwd = folder) => shell(script, cwd, env) };
}

test.each([
  ["a folder, with the newest packages", 0, async () => "python3", ""],
  [
    "a git URL, with the oldest Python and packages",
    1,
    python310,
    "grpcio==1.66.2 protobuf==5.27.2 typing-extensions==4.12.2",
  ],
])("installed from %s, every Python program of the manuals runs", LONG, async (_, way, interpreter, pins) => {
  const { folder, command, follow } = await newPython(await interpreter());
  const install = codeBlocks("sh", PYTHON_PAGE)[0]
    .split("\n")
    [way].replace("/path/to/sublet", await freshClone());
  await follow(`${install} pydantic ${pins}`);
  const programs = [...codeBlocks("python", "README.md"), ...codeBlocks("python", PYTHON_PAGE)];
  expect(programs).toHaveLength(8);
  const [publishing, admin] = programs.splice(-2);
  for (const code of programs) {
    if (!code.includes("run_async")) await expectToDrain(folder, "worker.py", code, command);
    else expect((await works(folder, "worker.py", code, command)).outcomes).toMatchObject({ acked: 3 });
  }
  const { records } = await works(folder, "worker.py", publishing, command);
  await eventually(async () => expect(await records()).toHaveLength(7));
  const { lines } = await works(folder, "worker.py", admin, command);
  expect(await until(() => lines[0])).toBe("3");
});

test("a user's mypy sees the installed library's types", LONG, async () => {
  const { folder, follow } = await newPython("python3");
  const pins = readFileSync(join(ROOT, "clients/python/check.sh"), "utf8").match(/(mypy|pydantic|types-\w+)==[\d.]+/g);
  await follow(`pip install ${await freshClone()}/clients/python ${pins?.join(" ")}`);
  for (const [index, code] of codeBlocks("python", PYTHON_PAGE).entries())
    writeFileSync(join(folder, `manual_${index}.py`), code);
  const slips = [
    "import sublet",
    "def wants_int(job: sublet.Job[int]) -> None: ...",
    'sublet.work("q", wants_int, decode="text")',
    'sublet.Worker("q", print, concurency=1)',
  ];
  writeFileSync(join(folder, "slips.py"), slips.join("\n"));
  const { stdout } = await follow("mypy --strict --no-color-output *.py").catch((error) => error);
  expect([...new Set(stdout.match(/^\S+(?=: error)/gm))], stdout).toEqual(["slips.py:3", "slips.py:4"]);
});

test("in a new module, the Go workers of the manuals run, and their other programs compile", LONG, async () => {
  const folder = join(scratchFolder(), "project");
  mkdirSync(folder);
  const [first, ...others] = codeBlocks("go", GO_PAGE);
  writeFileSync(join(folder, "main.go"), first);
  const steps = codeBlock("go mod init");
  expect(steps.replace(/ +#.*/, "")).toBe(codeBlocks("sh", GO_PAGE)[0]);
  await shell(steps.replaceAll("/path/to/sublet", await freshClone()), folder);
  const build = async () => {
    await shell("go mod tidy && go vet && go build -o worker", folder);
    return [join(folder, "worker")];
  };
  // The main README shows only the inside of main.
  const [around, inside] = [first.split(/\tctx, stop :=.*?log.Fatal\(err\)\n\t}\n/s), codeBlocks("go", "README.md")];
  expect([around.length, inside.length]).toEqual([2, 1]);
  for (const code of [first, around.join(inside[0])]) await expectToDrain(folder, "main.go", code, build);
  for (const code of others.filter((each) => each.startsWith("package main"))) {
    writeFileSync(join(folder, "main.go"), code);
    await build();
  }
});

test("the raw-gRPC example runs on stubs that are generated as its page says", LONG, async () => {
  const [{ folder, follow }, clone] = await Promise.all([newPython("python3"), freshClone()]);
  const steps = codeBlocks("sh", "examples/README.md")[0].trim().split("\n");
  expect(steps.pop()).toBe("python worker.py try");
  await follow(steps.join("\n"), clone);
  const queue = await kafka.topicWith(100);
  const { address } = await serve(queue);
  const options = { cwd: join(clone, "examples"), env: { SUBLET_SERVER: address } };
  const worker = background(join(folder, "venv/bin/python"), ["worker.py", queue], options);
  await until(async () => (await kafka.committed(queue))[0] === 100 && worker.lines.length === 100);
  expect(worker.errors).toEqual([]);
});

/** A server, and a way to run the examples of a page against its one queue, which they call `orders`. */
async function withOrders() {
  const queue = await kafka.createTopic();
  const { address, url } = await serve(queue);
  const env = { ...process.env, SUBLET_SERVER: address };
  const adapt = (code: string) => code.replaceAll('"orders"', `"${queue}"`).replaceAll("127.0.0.1:7468", address);
  return {
    queue,
    url,
    sh: async (code: string) => shell(adapt(code), ROOT, { PATH: `${dirname(await grpcurl())}:${process.env.PATH}` }),
    js: (code: string) => run(process.execPath, ["--input-type=module", "-e", adapt(code)], { cwd: ROOT, env }),
  };
}

test("each UpdateQueue example of the API page changes the queue, and takes only its own mask", LONG, async () => {
  const { queue, url, sh, js } = await withOrders();
  const settings = async () => {
    const request = {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify({ queue }),
    };
    const answer = await fetch(`${url}/sublet.v1.AdminService/DescribeQueue`, request);
    const { config } = (await answer.json()) as { config: { rateLimit: number; backoff: { max: string } } };
    return [config.rateLimit, config.backoff.max];
  };
  const [withCurl, withGrpcurl, undo] = codeBlocks("sh", API_PAGE);
  const withLibrary = codeBlock("admin.updateQueue", API_PAGE);
  for (const change of [() => sh(withCurl), () => sh(withGrpcurl), () => js(withLibrary)]) {
    await change();
    expect(await settings()).toEqual([50, "60s"]);
    await sh(undo);
    expect(await settings()).toEqual([0, "300s"]);
  }

  for (const slip of [withCurl.replace("rateLimit,", "rate_limit,"), withCurl.replace("60s", "1m")])
    expect((await sh(slip)).stdout).toContain("invalid_argument");
  await expect(sh(withGrpcurl.replace('["rate_limit"', '["rateLimit"'))).rejects.toThrow("is not a field");
  await expect(js(withLibrary.replace('["rate_limit"', '["rateLimit"'))).rejects.toThrow("is not a field");
});

test("the TypeScript library's example of publishing writes its message", LONG, async () => {
  const { queue, js } = await withOrders();
  await js(codeBlock("createPublisher", "docs/workers.md"));
  expect(await kafka.consume(queue)).toHaveLength(1);
});
