import { dirname } from "node:path";
import { expect, test } from "vitest";
import { shell } from "../support/fresh-clone.js";
import { codeBlocks } from "../support/readme.js";
import { scratchFolder } from "../support/scratch.js";
import { CLI } from "../support/server-process.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { grpcurl } from "../support/toolchains.js";

test("the examples of docs/publishing.md print and write what the page says", async () => {
  const topic = await kafka.createTopic();
  const { address } = await serve(topic);
  const cwd = scratchFolder();
  const env = { PATH: `${dirname(await grpcurl())}:${process.env.PATH}`, SUBLET_SERVER: address };
  for (const block of codeBlocks("sh", "docs/publishing.md")) {
    const script = block.replace(/\borders\b(?!\.jsonl)/g, topic).replaceAll("127.0.0.1:7468", address);
    const printed = await shell(`sublet() { "${process.execPath}" "${CLI}" "$@"; }\n${script}`, cwd, env);
    expect(printed).toEqual({
      stdout: expect.stringContaining(/^# (.*)/m.exec(script)?.[1] ?? '"offset"'),
      stderr: "",
    });
  }
  const ids = (...numbers: number[]) => numbers.map((id) => `{"id":${id}}`);
  expect((await kafka.consume(topic)).map(({ value }) => (value?.[0] === 0x1f ? "gzip" : `${value}`))).toEqual([
    ...ids(1, 2, 3, 4, 5),
    '{"id":9007199254740993,"note":"two  spaces"}',
    ...ids(6, 7),
    "gzip",
    "-",
    "order.json",
    ...ids(8, 9),
  ]);
});
