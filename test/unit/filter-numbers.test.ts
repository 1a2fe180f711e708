import { type CelInput, celEnv, parse, plan } from "@bufbuild/cel";
import { strings } from "@bufbuild/cel/ext";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { compileFilter } from "../../src/core/filter.js";
import { message } from "../support/core-bench.js";

const run = (source: string, json: string) => compileFilter(source)(message({ value: Buffer.from(json) }), "orders");
const SEEDED = { seed: 20_270_104 };

const VALUE = `{
  "id": 9007199254740993, "before": 9007199254740992, "minus": -9007199254740993, "safe": 9007199254740991,
  "max": 9223372036854775807, "min": -9223372036854775808, "umax": 18446744073709551615, "past": 18446744073709551616,
  "spelt": [9007199254740993.0, 9.007199254740993e15, 90071992547409930E-1, 0.9007199254740993e+16],
  "e18": 1000000000000000001, "e21": 1000000000000000000000, "vast": 1e300, "endless": 1e999,
  "long": 12345678901234567890123456789012345678901, "part": 9007199254740993.5,
  "price": 200.5, "seven": 7.0, "two": 2, "zero": 0, "thousand": 1e3, "list": [10, 20, 30],
  "deep": {"ids": [{"id": 9007199254740993}]}, "names": {"9007199254740993": "x"},
  "text": "a \\" 9007199254740993 \\\\", "twice": 9007199254740995, "twice": 9007199254740997, "__proto__": 9007199254740999
}`;

test.each([
  // Whole numbers are exact.
  "value.id == 9007199254740993 && value.id != 9007199254740992 && value.before != 9007199254740993",
  "value.id != value.before && value.id > value.before && value.minus < -9007199254740992",
  "value.max == 9223372036854775807 && value.max > 9223372036854775806 && value.min < -9223372036854775807",
  "value.umax == 18446744073709551615u && value.umax == 18446744073709551615 && value.umax > 18446744073709551614u",
  "value.past > 18446744073709551615u && value.past != value.umax && value.past - 1 == value.umax",
  "value.spelt.all(id, id == 9007199254740993) && value.deep.ids[0].id == value.id",
  'value.twice == 9007199254740997 && value["__proto__"] == 9007199254740999',
  String.raw`value.text == "a \" 9007199254740993 \\"`,
  "value.id - 1 == value.before && value.id - value.before == 1 && value.safe + 2 == value.id",
  "-value.id == value.minus && -value.min == 9223372036854775808u && value.max + 1 > value.max",
  "value.id % 2 == 1 && value.minus % 10 == -3 && value.umax % 10u == 5 && value.id / 3 == 3002399751580331",
  // So are those that are written as doubles.
  "value.id == 9007199254740993.0 && value.before != 9007199254740993.0 && value.minus == -9007199254740993.0",
  "value.e18 > 1e18 && value.e18 != 1e18 && value.id == .9007199254740993E16 && value.id -9007199254740993.0 == 0",
  '"😀" != "" && // a comment\n value.before != ( 9007199254740993.0 ) && value.minus == - 9007199254740993.0',
  // In lists and maps.
  "value.id in [1, 9007199254740993] && !(value.before in [9007199254740993]) && 9007199254740993u in value.spelt",
  '[value.id] == [9007199254740993] && [value.id] != [value.before] && value.deep == {"ids": [{"id": 9007199254740993}]}',
  '{9007199254740993: "a"}[value.id] == "a" && {value.id: 1, value.before: 2}[9007199254740992] == 2',
  "value.id in {9007199254740993u: 1} && !(value.before in {9007199254740993: 1})",
  "value.list[value.two] == 30 && value.list[value.two - 1] == 20 && value.list[value.id % 2] == 20",
  'value.names[string(value.id)] == "x" && {value.id: 1}.all(name, type(name) == int)',
  // Conversions.
  "int(value.id) == 9007199254740993 && int(value.max) == 9223372036854775807 && int(value.min) < 0",
  'uint(value.umax) == 18446744073709551615u && string(value.minus) == "-9007199254740993"',
  'string(value.e21) == "1e+21" && string(value.e21 + 1) == "1000000000000000000001" && string(value.seven) == "7"',
  "type(value.id) == double && type(value.two * 2) == double && type(-value.id) == double && type(1e18) == double",
  "double(value.id) == value.id && [double(value.id)] == [value.id] && double(value.id) == 9007199254740993.0",
  "google.protobuf.DoubleValue{value: value.id} == 9007199254740992.0",
  '"abcd".substring(value.two) == "cd" && "abc".charAt(value.two) == "c"',
  // Kinds mix.
  "value.price * 2 > 400 && 2 * value.price == 401 && value.price + 1u == 201.5 && 1 - value.price == -199.5",
  "value.seven % 2 == 1 && value.thousand % 2 == 0 && value.price % 2 == 0.5 && 7 % value.two == 1",
  "value.seven / 2 == 3.5 && 7 / value.two == 3.5 && 7 / 2.0 == 3.5 && size(value.list) * 1.5 == 4.5",
  "uint(value.umax) % 2 == 1 && 1u - 2 == -1 && 7u / 2 == 3 && -(1u) == -1 && 9223372036854775807 + 1u > value.max",
  "18446744073709551615u / 1u == value.umax && value.id * 0.5 > 4.5e15",
  // What doubles have always done.
  "value.id / 2.0 * 2.0 == value.id && value.e18 / 1000 * 1000 == value.e18 && -(value.id * 0.5) * -2 == value.id",
  'double(value.id) - 2.0 + 2.0 == value.id && string(value.e18 / 1e18) == "1" && value.list[value.e18 / 1e18] == 20',
  "type(value.id / 2) == double && value.id / 2 == 4503599627370496 && int(value.e18 / 1e18) in {1: 1}",
  "value.seven / value.two == 3.5 && 7 / 2 == 3 && int(value.seven) / 2 == 3",
  "value.umax * value.umax * value.umax > 6e57 && value.vast * value.vast == value.endless && value.vast == 1e300",
  "value.two / value.zero > value.vast && value.id / 0 > value.vast && !(value.zero / 0 <= value.id)",
  "1.0 / (value.minus * 0.0) < 0.0 && value.long == 1.2345678901234568e40 && value.part > value.before",
])("%s", (source) => {
  expect(run(source, VALUE)).toBe(true);
});

test.each([
  ["value.two % 0 == 0", "modulus by zero"],
  ["value.id % value.zero == 0", "modulus by zero"],
  ["1 / 0 == 0", "int divide by zero"],
  ["1u / 0u == 0", "uint divide by zero"],
  ["value.long % 2 == 1", "too large for an exact remainder"],
  ["value.part % 2 == 1", "too large for an exact remainder"],
  ["int(value.max) + 1 > 0", "int overflow"],
  ["int(value.umax) > 0", "int overflow"],
  ["uint(value.past) > 0", "uint overflow"],
  ["uint(value.minus) > 0", "uint overflow"],
  ["uint(value.umax) + 1 > 0", "overflow"],
  ["1u - 2u > 0", "uint overflow"],
  ["value.list[value.id] == 1", "out of bounds"],
  ['"abc".charAt(value.price) == ""', "no matching overload"],
  ['value.id + "" == ""', "no matching overload for '_+_' applied to '(double, string)'"],
  ["value.id", "it gave a double, not a bool"],
])("%s has no result", (source, cause) => {
  expect(run(source, VALUE)).toEqual({ error: expect.stringContaining(cause) });
});

test("big numbers do not get round the limit on steps, and a long spelling is read", () => {
  const ids = `{"ids": [${new Array(400).fill("9007199254740993")}]}`;
  expect(run("value.ids.all(a, value.ids.all(b, a * b > 0))", ids)).toEqual({
    error: "it takes more than 100000 steps",
  });
  const zeros = "0".repeat(1_000_000);
  const long = `["${'\\"'.repeat(500_000)}", 9007199254740993${zeros}e-1000000, 1${zeros}, 1e999999999]`;
  expect(run("value[1] == 9007199254740993 && value[2] > 1e308 && value[3] > 1e308", long)).toBe(true);
});

describe("beside plain doubles in an unchanged evaluator", () => {
  const plainEnv = celEnv({ funcs: [...strings] });
  const plainly = (source: string, json: string) =>
    plan(plainEnv, parse(source))({ value: JSON.parse(json) as CelInput });

  const expressions = (leaf: fc.Arbitrary<string>) =>
    fc.letrec<{ number: string; test: string }>((tie) => {
      const number = tie("number");
      const fill = (...shapes: string[]) =>
        fc
          .tuple(fc.constantFrom(...shapes), number, number)
          .map(([shape, a, b]) => shape.replaceAll("A", a).replaceAll("B", b));
      return {
        number: fc.oneof(
          { maxDepth: 2 },
          leaf,
          leaf,
          fill("(A + B)", "(A - B)", "(A * B)", "(A / B)", "(A % B)", "-(A)"),
          fill("int(A)", "uint(A)", "double(A)", "double(string(A))", "[A, B][1]", "(A < B ? A : B)"),
        ),
        test: fc.oneof(
          fill("A == B", "A != B", "A < B", "A <= B", "A > B", "A >= B"),
          fill("A in [1, B]", "[A] == [B]", '{"k": [A]} != {"k": [B]}', "A in {B: 1}", "[0, 1, 2][A] == B"),
          fill("type(A) == type(B)", "string(A) == string(B)", "value.list.exists(x, x * A > B)", "A > 0 || B > 0"),
        ),
      };
    });
  const fields = fc.constantFrom("value.a", "value.b", "value.list[0]");
  const values = (number: fc.Arbitrary<string>) =>
    fc.tuple(number, number, number).map(([a, b, c]) => `{"a": ${a}, "b": ${b}, "list": [${c}, ${a}]}`);
  const whole = fc.oneof(fc.integer({ min: -3, max: 3 }), fc.integer({ min: -5000, max: 5000 }));
  const small = fc.oneof(
    whole.map((n) => `${n}.0`),
    whole.map((n) => `${n}.25`),
    whole.map((n) => `${n}e-1`),
    fc.constantFrom("1e3", "-0.0", "1e300", "-1e300"),
  );
  const leaves = (double: fc.Arbitrary<string>) =>
    fc.oneof(
      { arbitrary: fields, weight: 4 },
      { arbitrary: double, weight: 2 },
      whole.map(String),
      whole.map((n) => `${Math.abs(n)}u`),
    );

  test("every result on numbers that need no rounding is the same", () => {
    const { test, number } = expressions(leaves(small));
    let compared = 0;
    fc.assert(
      fc.property(test, number, values(fc.oneof(small, whole.map(String))), (source, term, json) => {
        const text = plainly(`string(${term})`, json);
        if (typeof text === "string") expect(run(`string(${term}) == "${text}"`, json)).toBe(true);
        const before = plainly(source, json);
        if (typeof before !== "boolean") return;
        compared++;
        expect(run(source, json)).toBe(before);
      }),
      { ...SEEDED, numRuns: 3000 },
    );
    expect(compared).toBeGreaterThan(1500);
  });

  const big = fc.oneof(
    fc
      .tuple(fc.constantFrom(53n, 63n, 64n), fc.constantFrom(1n, -1n), fc.bigInt(-2n, 2n))
      .map(([bits, sign, near]) => sign * 2n ** bits + near),
    fc.bigInt(-(2n ** 64n), 2n ** 64n),
    fc.bigInt(-9n, 9n),
  );

  test("on big numbers, one operation keeps its type, and moves by no more than rounding did", () => {
    const shapes = ["A + B", "A - B", "A * B", "A / B", "-A", "A * 0.1", "0.5 - A", "A * B * A", "double(A)"];
    fc.assert(
      fc.property(fc.constantFrom(...shapes), big, big, (shape, a, b) => {
        const json = `{"a": ${a}, "b": ${b}}`;
        const term = `(${shape.replaceAll("A", "value.a").replaceAll("B", "value.b")})`;
        const before = Number(plainly(term, json));
        const isSum = /A [+-] B/.test(shape);
        const slack = (isSum ? Math.abs(Number(a)) + Math.abs(Number(b)) : Math.abs(before)) * 2 ** -50;
        const check = Number.isFinite(before)
          ? `${term} >= double("${before - slack}") && ${term} <= double("${before + slack}")`
          : `string(${term}) == "${before}"`;
        expect(run(`type(${term}) == double && ${check}`, json)).toBe(true);
      }),
      { ...SEEDED, numRuns: 500 },
    );
  });

  test("on big numbers, the result is that of exact arithmetic, however each side is written", () => {
    const spellings = (field: string, n: bigint) => [
      `value.${field}`,
      `(${n})`,
      `(${n}.0)`,
      n < 0n ? `(${n}e0)` : `${n}u`,
    ];
    fc.assert(
      fc.property(big, big, fc.nat(3), fc.boolean(), (a, b, spelling, fieldFirst) => {
        const [A, B] = fieldFirst ? ["value.a", spellings("b", b)[spelling]] : [spellings("a", a)[spelling], "value.b"];
        const facts = {
          [`${A} == ${B}`]: a === b,
          [`${A} != ${B}`]: a !== b,
          [`${A} < ${B}`]: a < b,
          [`${A} <= ${B}`]: a <= b,
          [`${A} > ${B}`]: a > b,
          [`${A} >= ${B}`]: a >= b,
          [`${A} in [${B}]`]: a === b,
          [`${A} in {${B}: 1}`]: a === b,
          [`{"k": [${A}]} == {"k": [${B}]}`]: a === b,
          [`${A} + ${B}`]: a + b,
          [`${A} - ${B}`]: a - b,
          [`${A} * ${B}`]: a * b,
          ...(b !== 0n && { [`${A} % ${B}`]: a % b, [`${A} * ${B} / ${B}`]: a }),
          "string(value.a)": `"${a}"`,
        };
        const source = Object.entries(facts).map(([term, result]) => `(${term}) == ${result}`);
        expect(run(source.join(" && "), `{"a": ${a}, "b": ${b}}`)).toBe(true);
      }),
      { ...SEEDED, numRuns: 400 },
    );
  });
});
