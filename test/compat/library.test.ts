import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { uniqueName } from "../support/java-client.js";
import { text } from "../support/puller.js";
import { type Build, built, CURRENT, RELEASES } from "../support/release.js";
import { scratchFolder } from "../support/scratch.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { run } from "../support/toolchains.js";
import { eventually, range, sorted, until } from "../support/until.js";

const read = (path: string) => readFileSync(path, "utf8");
const manifestOf = (build: Build) => JSON.parse(read(build.path("package.json")));
function declarationsOf(build: Build) {
  const entry = manifestOf(build).exports["./worker"];
  return build.path((entry.import ?? entry).replace(/js$/, "d.ts"));
}

/** The names that a declaration file exports, types included. */
function exportedNames(file: string): string[] {
  const source = read(file);
  const found = (pattern: RegExp) => [...source.matchAll(pattern)].map(([, group]) => group);
  return [
    ...found(/^export (?:declare )?(?:type|interface|const|enum|class|function) (\w+)/gm),
    ...found(/^export (?:type )?\{(.*?)\}/gms).flatMap((list) => list.match(/\w+(?=\s*(,|$))/g) ?? []),
    ...found(/^export \* from "(.*)\.js"/gm).flatMap((other) => exportedNames(join(dirname(file), `${other}.d.ts`))),
  ];
}

describe.each(RELEASES)("the library of $version", (named) => {
  let release: Build;
  beforeAll(async () => {
    release = await built(named);
  });

  test("the package keeps its name, its command and its entry points", () => {
    const [old, now] = [release, CURRENT].map(manifestOf);
    expect(now.name).toBe(old.name);
    for (const field of ["bin", "exports"])
      expect(Object.keys(now[field])).toEqual(expect.arrayContaining(Object.keys(old[field])));
    expect(now.files).toContain("proto");
  });

  test("every value is still exported, and every enum keeps its numbers", async () => {
    const outline = async (build: Build) =>
      Object.fromEntries(
        Object.entries(await build.library()).map(([name, value]) => {
          if (typeof value === "function") return [name, "function"];
          return [name, "kind" in value ? `${value.kind} ${"typeName" in value ? value.typeName : value.name}` : value];
        }),
      );
    const old = await outline(release);
    expect(old).toMatchObject({ work: "function", NackAction: { REJECT: 3 } });
    expect(await outline(CURRENT)).toMatchObject(old);
  });

  test("every type is still exported, and every interface and class keeps its members", async () => {
    const index = declarationsOf(release);
    const names = exportedNames(index);
    const withMembers = readdirSync(dirname(index))
      .filter((file) => file.endsWith(".d.ts"))
      .flatMap((file) => [...read(join(dirname(index), file)).matchAll(/^export (?:interface|declare class) (\w+)/gm)])
      .map(([, name]) => name)
      .filter((name) => names.includes(name));
    expect(names).toEqual(expect.arrayContaining(["work", "Handler", "Lease"]));
    expect(withMembers).toEqual(expect.arrayContaining(["WorkerOptions", "Worker"]));

    const [old, now] = [release, CURRENT].map((build) => JSON.stringify(declarationsOf(build).replace(/d\.ts$/, "js")));
    const cwd = scratchFolder();
    const program = [
      `import type * as Old from ${old};`,
      `import type * as Now from ${now};`,
      `export type { ${names.join(", ")} } from ${now};`,
      "type NoneMissing<Members extends never> = Members;",
      ...withMembers.map((name) => `type Of${name} = NoneMissing<Exclude<keyof Old.${name}, keyof Now.${name}>>;`),
    ];
    const compilerOptions = {
      module: "NodeNext",
      strict: true,
      noEmit: true,
      skipLibCheck: true,
      types: ["node"],
      typeRoots: [CURRENT.path("node_modules/@types")],
    };
    writeFileSync(join(cwd, "program.mts"), program.join("\n"));
    writeFileSync(join(cwd, "tsconfig.json"), JSON.stringify({ compilerOptions }));
    const tsc = CURRENT.path("node_modules/typescript/bin/tsc");
    const result = await run(process.execPath, [tsc], { cwd }).catch((error) => error);
    expect({ code: result.code ?? 0, errors: result.stdout }, result.stderr).toEqual({ code: 0, errors: "" });
  });

  test.each(["2", "1.1"] as const)("its server's refusals end a new worker, over HTTP/%s", async (httpVersion) => {
    const { work } = await CURRENT.library();
    const queue = await kafka.createTopic();
    const tokens = ["work", "view"].map((name) => ({ name, secret: `the-${name}-token`, grants: [`${name}:*`] }));
    const auth = { peerSecret: "the-peer-secret", tokens, jwt: { secret: "s".repeat(32), issuer: "i", audience: "a" } };
    const { url } = await serve(queue, {}, { cli: release.cli, namespace: uniqueName(), auth });
    for (const [options, words] of [
      [{ queue: "nope" }, "there is no queue"],
      [{ leaseMs: 2 ** 31 - 1 }, "lease_duration must be"],
      [{ workerId: "w".repeat(300) }, "worker_id must be"],
      [{ token: "" }, "needs a token"],
      [{ token: "another" }, "not known"],
      [{ token: "a.b.c" }, "signature"],
      [{ token: "t".repeat(9000) }, "at most"],
      [{ token: "the-view-token" }, "lacks the grant"],
    ] as const) {
      const worker = work({ server: url, queue, httpVersion, token: "the-work-token", ...options }, () => {});
      onTestFinished(() => worker.stop());
      await expect(worker.done).rejects.toThrow(words);
    }
  });

  test.each([
    ["released", "new", "2"],
    ["released", "new", "1.1"],
    ["new", "new", "2"],
    ["new", "released", "2"],
  ] as const)(
    "its program runs on the %s library and the %s server, over HTTP/%s",
    async (library, host, httpVersion) => {
      const builds = { released: release, new: CURRENT };
      const { work, createPublisher, connect, PublishError } = await builds[library].library();
      const queue = await kafka.createTopic({ partitions: 2 });
      const settings = { cli: builds[host].cli, namespace: uniqueName() };
      const server = await serve(queue, { ordering: "key", backoff: { initial: "10ms" } }, settings);
      const connection = { server: server.url, httpVersion };

      const publisher = createPublisher(connection);
      onTestFinished(() => publisher.close());
      const message = (n: number) => ({ key: `k${n % 10}`, value: JSON.stringify({ n }), headers: { h: `${n}` } });
      const places = [
        ...(await publisher.publish(queue, range(50).map(message))),
        ...(await publisher.publish(queue, range(50, 50).map(message), { atomic: true })),
      ];
      const tooLarge = { value: Buffer.alloc(2 ** 21) };
      await expect(publisher.publish(queue, tooLarge)).rejects.toBeInstanceOf(PublishError);

      const [THROWS, RETRIES, REJECTS] = [11, 22, 33];
      const done: { n: number; attempt: number; seen: unknown[] }[] = [];
      const failures: unknown[] = [];
      const options = { ...connection, queue, concurrency: 8, decode: "json", waitForCommit: true } as const;
      const worker = work(options, async (job) => {
        const { n } = job.value as { n: number };
        if (n === THROWS && job.attempt === 1) throw new Error("once");
        if (n === RETRIES && job.attempt === 1) return job.retry({ delayMs: 10, reason: "again" });
        if (n === REJECTS) return job.reject("never");
        const seen = [job.topic, job.partition, job.offset, job.keyText, text(job.headers[0].value)];
        done.push({ n, attempt: job.attempt, seen });
      }).on("failed", ({ error }) => failures.push(error));
      onTestFinished(() => worker.pause());
      await until(() => done.length >= 99);

      const { admin, close } = connect(connection);
      onTestFinished(close);
      await eventually(async () =>
        expect(await admin.listDeadLetters({ queue })).toMatchObject({ deadLetters: [{ error: "never" }] }),
      );
      await worker.stop();
      await worker.done;

      expect(sorted(done.map(({ n }) => n))).toEqual(range(100).filter((n) => n !== REJECTS));
      for (const { n, attempt, seen } of done) {
        expect(seen).toEqual([queue, places[n].partition, places[n].offset, `k${n % 10}`, `${n}`]);
        expect(attempt).toBe(n === THROWS || n === RETRIES ? 2 : 1);
      }
      expect(failures).toMatchObject([{ message: "once" }]);
      await eventually(async () => expect(await admin.getLag({ queue })).toMatchObject({ totalLag: 0n }));
    },
  );
});
