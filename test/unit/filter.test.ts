import { expect, test } from "vitest";
import { compileFilter } from "../../src/core/filter.js";
import { message } from "../support/core-bench.js";

const run = (source: string, value: string | null, key: string | null = null) =>
  compileFilter(source)(
    message({
      key,
      value: value === null ? null : Buffer.from(value),
      headers: [
        { key: "__proto__", value: Buffer.from("x") },
        { key: "none", value: null },
      ],
    }),
    "orders",
  );

test.each([
  ["value.a.b[1].c == 2", '{"a":{"b":[0,{"c":2}]}}', true],
  ['value.tags.exists(t, t.startsWith("vip"))', '{"tags":["new"]}', false],
  ['has(value.kind) && value.kind == "x"', "{}", false],
  ['value.a.constructor == "x"', '{"a":{"constructor":"x"}}', true],
  ["value == null && key == null", null, true],
  ['headers["__proto__"] == "x" && headers["none"] == null && !("other" in headers)', "not json", true],
  ['topic.matches("^ord") && type(value) == double', "1", true],
])("%s on %s is %s", (source, value, expected) => {
  expect(run(source, value)).toBe(expected);
});

test.each([
  ["value.missing == 1", "{}", "missing"],
  ["value.a == 1", "secret", "the value is not JSON in UTF-8"],
  ["value.a", '{"a":1}', "it gave a double, not a bool"],
  ["value.a == 1", "[".repeat(100_000) + "]".repeat(100_000), ""],
])("%s cannot be evaluated on a value that does not suit it", (source, value, cause) => {
  expect(run(source, value)).toEqual({ error: expect.stringContaining(cause) });
});

test.each([
  ['key == "a" && vaule.x', 'unknown name "vaule"', 15],
  ['key.startswith("a")', 'unknown function "startswith"', 4],
  ['key == "a" &&\n  value.x ==', "found", 25],
])("a fault in %j is pointed at", (source, cause, character) => {
  expect(() => compileFilter(source)).toThrow(new RegExp(`${cause}.*at character ${character}:\\n.*\\n +\\^$`));
});

test("a filter's size and cost are bounded", () => {
  const list = JSON.stringify({ items: new Array(2000).fill(1) });
  expect(run("value.items.all(a, a == 1)", list)).toBe(true);
  expect(run("value.items.all(a, value.items.all(b, value.items.all(c, a == c)))", list)).toEqual({
    error: "it takes more than 100000 steps",
  });
  expect(run('key.matches("^(a+)+$")', null, `${"a".repeat(100)}!`)).toBe(false);
  expect(() => compileFilter(`${"[1].all(a, ".repeat(9)}true${")".repeat(9)}`)).toThrow("at most 8 loops");
  expect(() => compileFilter('key.replace("a", key) == ""')).toThrow('unknown function "replace"');
});

test("a filter that overflows the stack is refused, and a long one that fits is not", () => {
  expect(() => compileFilter(`${"(".repeat(2000)}true${")".repeat(2000)}`)).toThrow("nested too deeply");
  expect(run(`1${"+1".repeat(1000)}>0`, "{}")).toBe(true);
});
