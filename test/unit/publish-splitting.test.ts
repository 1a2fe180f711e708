import { PassThrough, Readable } from "node:stream";
import fc from "fast-check";
import { expect, test } from "vitest";
import type { PublishFlags } from "../../src/cli/publish/flags.js";
import { holdBack } from "../../src/cli/publish/hold-back.js";
import { splitInput } from "../../src/cli/publish/split-input.js";
import { untilStopped } from "../../src/cli/publish/until-stopped.js";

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
  ["blank lines and marks", `a\n \t\n${BOM}\n${BOM}b\n`, ["a", "b"]],
  ["other white space", "\u00a0\n\u3000\n\f\n", ["\u00a0", "\u3000", "\f"]],
  ["pretty JSON after JSON lines", `{}\n${PRETTY.trim()}${PRETTY}`, ["{}", COMPACT, COMPACT]],
  ["a mark between arrays", `[1, 2]${BOM}${BOM}[3]`, ["[1, 2]", "[3]"]],
  ["lines of text", `${BOM}a\rb\r\n\r\nc\r`, ["a", "b", "c"], { split: "lines" }],
  ["a zero as the second byte", "a\0b\0", ["ab"], { split: "none" }],
  ["binary lines", `${BOM}a\rb\n`, [`${BOM}a\rb`], { split: "lines", binary: true }],
  ["binary none", "a\0b\n", ["a\0b\n"], { split: "none", binary: true }],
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
  [`1\t2${BOM}3\t4\n`, "1 has a byte-order mark"],
  [`"a${BOM}b" 12\n`, "1 has a byte-order mark"],
  [`{}{}${BOM}{}\n`, "1 has a byte-order mark"],
  ["a\nb\0c\n", "2 has a zero byte"],
  ['{"id":0}\n{"id":1,"msg":\n\tat Foo.bar\n{"id":2}\n', "2 starts JSON and does not finish it"],
  ['{"id":1,"msg":\n\tat Foo.bar\n{"id":2}\n', "1 starts JSON and does not finish it"],
  ['{"id":0}\n{\n{"id":2}\n', "2 starts JSON and does not finish it"],
  ['{"id":0}{"id":\n', "1 starts JSON and does not finish it"],
  ["[1,2]\n[\n[3,4]\n", "2 starts JSON and does not finish it"],
  ['{}\n[\n {\n  "a": 1\n }\n]', "2 starts a JSON array"],
])("%j stays a message for each line, with a warning", async (input, warning) => {
  expect(await split(input)).toEqual({
    messages: input.trim().split("\n"),
    warnings: [expect.stringContaining(warning)],
  });
});

test("a mark inside a line with a key, and a mistake on the first line of JSON, get a warning", async () => {
  expect((await split(`k:a${BOM}b`, { keySeparator: ":" })).warnings).toEqual([expect.stringContaining("byte-order")]);
  const { messages, warnings } = await split('{"a":01,\n  "b":2\n}');
  expect([messages.length, warnings[0]]).toEqual([3, expect.stringContaining("1 looks like JSON")]);
});

test("after a line of JSON, nothing is refused, and a line is changed only as a part of a valid object", async () => {
  const parts = ["{", "}", "[", "]", "}{", "} 1", '{"a":', ' "a": 1', ' "a": [', ",", "{}", " 1", "\tat x", "{}["];
  await fc.assert(
    fc.asyncProperty(fc.array(fc.constantFrom(...parts)), async (rest) => {
      const lines = ["0", ...rest];
      const { messages } = await split(lines.join("\n"));
      expect(messages.join("").replace(/\s/g, "")).toBe(lines.join("").replace(/\s/g, ""));
      for (const message of messages)
        if (!lines.includes(message)) expect(JSON.parse(message).constructor).toBe(Object);
    }),
    { numRuns: 2000 },
  );
});

test("a very long object among JSON lines goes out line by line", async () => {
  const { messages, warnings } = await split(`{}\n{"a":[\n${" 1,\n".repeat(100_001)}1]}`);
  expect([messages.length, warnings]).toEqual([100_004, [expect.stringContaining("very long object")]]);
});

test("an array on one line that is too long gets a cure", async () => {
  await expect(split(`[${"1,".repeat(9 << 20)}1]`, { split: "items" }, 1 << 23)).rejects.toThrow("jq -c");
});

test("a line that was cut short does not wait for ever on an open stream", async () => {
  const open = new PassThrough();
  const batches = splitInput(open, {}, () => {});
  open.write('{"id":0}\n{"id":1\n');
  for (const message of ['{"id":0}', '{"id":1']) expect(`${(await batches.next()).value[0].bytes}`).toBe(message);
});

test.each<[string, string[], number, PublishFlags?]>([
  ["one\ntwo\r", ["one", "two"], 0],
  ['{}\n{"id":1\nhal', ["{}", '{"id":1'], 1],
  ['{\n "a": 1,\n "b', [], 3],
  ["[1,\n{\n", ["1"], 1, { split: "items" }],
  ["a\nb\n", [], 2, { split: "none" }],
  ["a", [], 1],
])("a stop after %j gives %j, and counts %i lines as unfinished", async (text, messages, unfinishedLines, flags) => {
  const [open, stop] = [new PassThrough(), new AbortController()];
  open.write(text);
  stop.abort();
  const given: string[] = [];
  const reading = async () => {
    for await (const batch of holdBack(splitInput(untilStopped(open, stop.signal), flags ?? {}, () => {})))
      given.push(...batch.map(({ bytes }) => `${bytes}`));
  };
  await expect(reading()).rejects.toMatchObject({ unfinishedLines });
  expect(given).toEqual(messages);
});

test.each<[string, string, PublishFlags?]>([
  ["{\n}\n[\n 1\n]", "line 3 starts a JSON array on several lines. Pass --split items"],
  ['[{"a":1},\n{"a":2}]', "line 1 starts a JSON array"],
  ['{\n "a": 1,\n}', "starts on line 1 is not valid on line 3"],
  ['{"a": 1,\n "b": 2,\n // why\n}', "starts on line 1 is not valid on line 3"],
  [`{\n}${BOM}1\t2`, "is not valid on line 2"],
  ['{\n "a": 1', "is not finished when the input ends"],
  ["[1,]", "line 1 is not valid JSON, at item 2", { split: "items" }],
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
  await expect(streamed(Readable.from([Buffer.from("a\n"), Buffer.from([0xff, 10])])).next()).rejects.toThrow(
    "not UTF-8",
  );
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
