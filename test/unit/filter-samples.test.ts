import { expect, test } from "vitest";
import { sublet } from "../support/library.js";
import { scratchFile } from "../support/scratch.js";
import { range } from "../support/until.js";

const tryOn = (input: string, ...args: string[]) => sublet(["filter", "test", "--file", "-", ...args], input);

test("a pretty-printed file is one message, with the key, headers and topic of the flags", async () => {
  const file = scratchFile("order.json", '\ufeff{\r\n  "id": 9007199254740993\r\n}\r\n');
  const filter = 'value.id == 9007199254740993 && key == "k" && headers["a"] == "b=c" && topic == "orders"';
  const flags = ["--file", file, "--key", "k", "--header", "a=b=c", "--topic", "orders", "--json"];
  const { code, stdout } = await sublet(["filter", "test", filter, ...flags]);
  expect([code, JSON.parse(stdout)]).toMatchObject([0, { tested: 1, matched: 1 }]);
});

test("a configured queue's own filter is tried, and one that matches nothing is pointed out", async () => {
  const queues = { a: { topics: ["x"] }, b: { topics: ["y"], filter: 'topic != "y"' } };
  const config = ["--config", scratchFile("s.json", JSON.stringify({ kafka: { brokers: "127.0.0.1:1" }, queues }))];
  expect(await tryOn("1\n  \n2", ...config, "--queue", "b")).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/2 skipped.*line 3: 2.*Nothing matched/s),
  });
  expect((await tryOn("1", ...config)).stderr).toContain("several queues. Choose one with --queue: a, b");
  expect((await tryOn("1", ...config, "--queue", "a")).stderr).toContain('queue "a" has no filter');
});

test("the input is split as publish splits it", async () => {
  const jq = '{\n  "a": 1\n}\n{\n  "a": 1\n}\n\ufeff{"a":1}\ufeff{"a":1}\n';
  expect((await tryOn(jq, "value.a == 1")).stdout).toContain("4 matched");
  expect((await tryOn("[\n 1,\n 1\n]", "value == 1", "--split", "items")).stdout).toContain("2 matched");
});

test.each([
  [["--config", "FILE"]],
  [["--filter", "value == 1"]],
  [["--topic", "a", "--filter", 'topic == "a"']],
  [["--topic", "a", "--topic", "b", "--queue", "b", "--filter", 'topic == "b"']],
])("%j needs no brokers", async (args) => {
  const config = scratchFile("s.json", JSON.stringify({ queues: { q: { topics: ["x"], filter: 'topic == "x"' } } }));
  expect(await tryOn("1", ...args.map((arg) => (arg === "FILE" ? config : arg)))).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("1 matched"),
  });
});

test("the report is bounded, and a message's text cannot drive the terminal", async () => {
  const lines = range(30).map((n) => `{"name": "\\u001b[2J${Math.min(n, 14)}", "pad": "\u009b${"x".repeat(5000)}"}`);
  const { code, stdout } = await tryOn(lines.join("\n"), "value[value.name]");
  expect(code).toBe(2);
  expect(stdout).toMatch(/\n16 would be dead-lettered: field not found: \\u001b\[2J14\n( {2}line .*\n){3}\n/);
  expect(stdout).toContain("5 would be dead-lettered for other causes");
  expect(stdout.replaceAll("\n", "")).not.toMatch(/\p{Cc}/u);
  expect(stdout.length).toBeLessThan(4000);
});

test.each([
  [["vaule.a"], 'the filter is not valid: unknown name "vaule"'],
  [["true"], "standard input has no values"],
  [["true", "--file", "no-such-file"], "cannot read no-such-file: there is no such file"],
  [["true", "--file", "."], "cannot read .: it is a folder"],
  [["true", "--topic", "a", "--topic", "b"], "Give one --topic"],
  [[`1${"+1".repeat(2000)}>0`], "nested too deeply"],
  [[], "give an expression"],
])("%j is refused with its cause", async (args, cause) => {
  expect(await tryOn("\n", ...args)).toMatchObject({ code: 1, stdout: "", stderr: expect.stringContaining(cause) });
});
