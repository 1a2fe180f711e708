import { PassThrough, Readable } from "node:stream";
import fc from "fast-check";
import { expect, test } from "vitest";
import type { PublishFlags } from "../../src/cli/publish/flags.js";
import { holdBack } from "../../src/cli/publish/hold-back.js";
import { splitInput } from "../../src/cli/publish/split-input.js";

async function split(input: string | Buffer, flags: PublishFlags = {}, chunkBytes = 65_536) {
  const bytes = Buffer.from(input);
  const chunks = [];
  for (let at = 0; at < bytes.length; at += chunkBytes) chunks.push(bytes.subarray(at, at + chunkBytes));
  const [messages, warnings]: string[][] = [[], []];
  for await (const batch of splitInput(Readable.from(chunks), flags, (line, text) => warnings.push(`${line} ${text}`)))
    messages.push(...batch.map((message) => `${message.bytes}`));
  return { messages, warnings };
}

const PRETTY = '{\n  "id": 9007199254740993,\n\n  "é": ["a  b", 1.0e3, "\\"}"]\n}\n';
const COMPACT = '{"id":9007199254740993,"é":["a  b",1.0e3,"\\"}"]}';
const BOM = "\ufeff";

test.each<[string, string | Buffer, string[], PublishFlags?]>([
  ["pretty JSON", PRETTY, [COMPACT]],
  ["with CRLF, in UTF-16", Buffer.from(BOM + PRETTY.replaceAll("\n", "\r\n"), "utf16le"), [COMPACT]],
  ["jq's output", `1\n${PRETTY}{}\n"a"\n${PRETTY}`, ["1", COMPACT, "{}", '"a"', COMPACT]],
  ["files joined with no line end", `${PRETTY.trim()}${BOM}${PRETTY.trim()}${PRETTY}`, [COMPACT, COMPACT, COMPACT]],
  ["JSON that was wrapped by hand", '{"a": 1,\n"b": 2}\n', ['{"a":1,"b":2}']],
  ["blank lines and marks", `a\n \t\n\u00a0\n${BOM}\n${BOM}b\n`, ["a", "b"]],
  ["a mark between values", `{"a":1}${BOM}{"a":"${BOM}"}`, ['{"a":1}', `{"a":"${BOM}"}`]],
  ["single lines", ' { "a": 1 } \n[1, 2]\n{}{}\n1 2\n200 [\n', [' { "a": 1 } ', "[1, 2]", "{}{}", "1 2", "200 ["]],
  ["a log", "[2027-01-01] up\n[\n  x\n", ["[2027-01-01] up", "[", "  x"]],
  ["a line that is only the separator", "\t\n \n", ["\t"], { keySeparator: "\\t" }],
  ["lines", `{\n \n${BOM}a\0\n`, ["{", " ", `${BOM}a\0`], { split: "lines" }],
  ["binary", "{\r\n \n", ["{\r", " "], { binary: true }],
  ["none", `${BOM}a\r\n\nb\n`, ["a\r\n\nb\n"], { split: "none" }],
  ["json", "[\n 1,\n [2]\n] 3", ["[1,[2]]", "3"], { split: "json" }],
  ["items", '[\n 1,\n [2, 3]\n] [] {"a": [4, 5]}', ["1", "[2,3]", '{"a":[4,5]}'], { split: "items" }],
])("%s, however the input is cut into chunks", async (_, input, messages, flags) => {
  for (const chunkBytes of [1, 65_536])
    expect(await split(input, flags, chunkBytes)).toEqual({ messages, warnings: [] });
});

test.each([
  ['{"a":1\n{"a":2}\n', "1 starts JSON and does not finish it"],
  ['{"a":1}\n{"a":\n', "2 starts JSON and does not finish it"],
  ['{}\n{"a":1,}\n', "2 looks like JSON but is not valid"],
  ["title\n{\n", "2 has only a brace"],
  [`a${BOM}b\n`, "1 has a byte-order mark"],
])("%j stays a message for each line, with a warning", async (input, warning) => {
  expect(await split(input)).toEqual({
    messages: input.trim().split("\n"),
    warnings: [expect.stringContaining(warning)],
  });
});

test.each<[string, string, PublishFlags?]>([
  ["{}\n[\n 1\n]", "line 2 starts a JSON array on several lines. Pass --split items"],
  ['[{"a":1},\n{"a":2}]', "line 1 starts a JSON array"],
  ['{\n "a": 1,\n}', "starts on line 1 is not valid on line 3"],
  ['{"a": 1,\n // why\n "b": 2}', "starts on line 1 is not valid on line 2"],
  ['{\n "a": 1', "is not finished when the input ends"],
  ["a\nb\0", "line 2 has a zero byte"],
  ["[1,]", "line 1 is not valid JSON", { split: "items" }],
  ["[1", "ends in the middle", { split: "json" }],
])("%j is refused", async (input, why, flags) => {
  await expect(split(input, flags)).rejects.toThrow(why);
});

test("any JSON comes out as JSON.stringify writes it, and only JSON is taken", async () => {
  const values = fc.array(fc.jsonValue({ stringUnit: "binary" }), { minLength: 1, maxLength: 4 });
  await fc.assert(
    fc.asyncProperty(values, fc.nat(), async (items, place) => {
      const pretty = JSON.stringify(items, null, 2);
      expect((await split(pretty, { split: "items" })).messages).toEqual(items.map((item) => JSON.stringify(item)));
      expect((await split(JSON.stringify({ items }, null, "\t"))).messages).toEqual([JSON.stringify({ items })]);
      const damaged = [...pretty].toSpliced(1 + (place % ([...pretty].length - 1)), 1).join("");
      const [parsed, scanned] = await Promise.allSettled([
        (async () => JSON.parse(damaged))(),
        split(damaged, { split: "json" }),
      ]);
      expect(scanned.status, damaged).toBe(parsed.status);
    }),
  );
});

test.each<PublishFlags>([{}, { split: "json" }, { split: "none" }])(
  "a message that never ends is given up at 16 MiB, with %j",
  async (flags) => {
    async function* endless() {
      yield Buffer.from('{\n "a": [\n');
      for (;;) yield Buffer.from(` "${"x".repeat(60_000)}",\n`);
    }
    await expect(Readable.from(splitInput(endless(), flags, () => {})).toArray()).rejects.toThrow("larger than 16 MiB");
  },
);

test("a stream that soon fails gives no message, and one that stays open gives each", async () => {
  const streamed = (input: AsyncIterable<Buffer>) => holdBack(splitInput(input, {}, () => {}));
  await expect(streamed(Readable.from([Buffer.from("a\n"), Buffer.from("\0\n")])).next()).rejects.toThrow("zero byte");
  const open = new PassThrough();
  const batches = streamed(open);
  for (const [text, message] of [
    [PRETTY, COMPACT],
    ["b\n", "b"],
  ]) {
    open.write(text);
    expect(`${(await batches.next()).value[0].bytes}`).toBe(message);
  }
});
