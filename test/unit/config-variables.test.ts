// biome-ignore-all lint/suspicious/noTemplateCurlyInString: these are the references of a configuration file
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { readConfigFile } from "../../src/config/config-file.js";
import { loadConfig } from "../../src/config/load.js";
import type { Config } from "../../src/config/schema.js";
import { scratchFile } from "../support/scratch.js";

const VARIABLES = { SET: "set", EMPTY: "", BLANK: " ", INNER: "${SET}" };

const load = (content: string | object, variables: Record<string, string> = VARIABLES) => {
  const text = typeof content === "string" ? content : JSON.stringify(content);
  return loadConfig({ flags: { config: scratchFile("sublet.yaml", text), brokers: "a:1" }, variables });
};
const expand = (value: string, variables: Record<string, string> = VARIABLES) =>
  readConfigFile({ path: "sublet.yaml", text: `# first\nkey: ${JSON.stringify(value)}`, isGuessed: false }, variables)
    .givens[0].value;

function complaintOf(run: () => unknown) {
  try {
    run();
  } catch (error) {
    return (error as Error).message;
  }
  return "nothing was refused";
}

test.each([
  ["${SET}", "set"],
  ["${SET:-d} ${EMPTY:-d} ${UNSET:-d}", "set d d"],
  ["${SET-d} ${EMPTY-d} ${UNSET-d}", "set  d"],
  ["${SET:+r} ${EMPTY:+r} ${UNSET:+r}.", "r  ."],
  ["${SET+r} ${EMPTY+r} ${UNSET+r}.", "r r ."],
  ["${SET:?no} ${SET?no} ${EMPTY?no}.", "set set ."],
  ["${UNSET:-${EMPTY:-<${SET}>}}", "<set>"],
  ["${SET:-${UNSET}}", "set"],
  ["${UNSET:-^a{2}$}}", "^a{2}$}"],
  ["${UNSET:-$${SET}}", "${SET}"],
  ["${UNSET:-a:-b?c$d}", "a:-b?c$d"],
  ["${constructor:-d}", "d"],
  ["${INNER}", "${SET}"],
  ["$${SET} $${SET:-d} $${ $$${SET}", "${SET} ${SET:-d} ${ $${SET}"],
  ["pa$$word a$b $SET ^a$|b{2}$", "pa$$word a$b $SET ^a$|b{2}$"],
])("%s comes to %j", (value, expected) => {
  expect(expand(value)).toBe(expected);
});

test.each([
  ["${UNSET}", "the variable UNSET is not set, or is empty"],
  ["a${EMPTY}", "the variable EMPTY is not set, or is empty"],
  ["${UNSET:-${EMPTY}}", "the variable EMPTY is not set, or is empty"],
  ["${EMPTY:?see the wiki}", "the variable EMPTY is not set, or is empty: see the wiki"],
  ["${UNSET?not ${SET}}", "the variable UNSET is not set: not ${SET}"],
  ["${UNSET:-$SET}", "a variable inside ${…} needs braces too"],
  ["${SET:-a", "a ${ has no closing }"],
  ...["${", "${}", "${1}", "${SET", "${ SET }", "${SET:d}", "${SET:=d}", "${SET/a/b}", "${env:SET}", "${SET:-${}}"].map(
    (value) => [value, "a ${ does not start a variable"],
  ),
  [`${"${A:-".repeat(100_000)}x${"}".repeat(100_000)}`, "variables are nested more than 10 deep"],
])("a wrong reference is refused with its line (%#)", (value, complaint) => {
  expect(complaintOf(() => expand(value))).toContain(`sublet.yaml:2: ${complaint}`);
});

test("what variables add to a file is bounded", () => {
  expect(() => expand("${BIG}".repeat(10_000), { BIG: "x".repeat(100_000) })).toThrow(":2: variables add more than");
});

test("any text can be written by doubling the $ of each ${, and a variable's value is never changed", () => {
  const texts = fc.string({ unit: fc.constantFrom("$", "{", "}", "${", "A", ":-", "?", "$&"), minLength: 1 });
  fc.assert(
    fc.property(texts, (text) => {
      expect(expand(text.replaceAll("${", () => "$${"))).toBe(text);
      expect(expand("${UNSET:-${A}}", { A: text })).toBe(text);
    }),
    { seed: 1, numRuns: 100 },
  );
});

test("patterns and filters keep their dollar signs", () => {
  const filter = 'value.a.matches("^x$") && !value.b.startsWith("${") && value.c == "$SET"';
  const [queue] = load({ queues: { q: { topicPattern: "^${SET}[^${]$", filter } } }).queues;
  expect(queue).toMatchObject({ source: { pattern: /^set[^${]$/ }, filterSource: filter });
  expect(() => load({ queues: { q: { topics: "t", filter: 'key == "${SET"' } } })).toThrow("does not start a variable");
});

test.each([
  "auth: { tokens: [{ name: '${SET}', secret: '${UNSET:-change,me}', grants: ['work:${SET}'] }] }",
  "allowedHosts: ['${SET}']",
  "allowedHosts: [a, 'www.${SET}.example', '${UNSET:-${SET},b}']",
  "queues: { q: { topicPattern: '${UNSET:-^a{2}[bc]$}' } }",
])("%s means the same without its quotes", (line) => {
  expect(load(line.replaceAll("'", ""))).toEqual(load(line));
});

test.each(["namespace: ${SET:?missing: set it}", "namespace: ${SET:-a #b}"])(
  "the complaint about %s says to quote it",
  (line) => {
    expect(complaintOf(() => load(`weight: 1\n${line}`))).toMatch(/sublet.yaml:2: .* in quotes/);
  },
);

test.each([
  "tls: ${UNSET:-}",
  "tls: { clientCa: '${UNSET:+ca.pem}' }",
  "auth: ${EMPTY-x}",
  "auth: { peerSecret: '${EMPTY?}' }",
  "auth: { jwt: { grantsClaim: '${BLANK}' } }",
  "auth: { tokens: [{ grants: ['admin:${UNSET:-}*'] }] }",
  "kafka: { tls: '${UNSET:+true}' }",
  "kafka: { <<: { sasl: '${UNSET:-${EMPTY:-}}' } }",
  "allowedHosts: ${UNSET:-}",
  "namespace: &n ${UNSET:-}\nkafka: { tls: *n }",
  "x-a: &a { tls: '${UNSET:-}' }\nkafka: { <<: *a }",
  "x-a: &a ['admin:${UNSET:-}*']\nauth: { tokens: [{ grants: *a }] }",
  "kafka.tls.ca: ${UNSET:-}",
  "kafka.config: ${UNSET:-}",
])("%s does not switch security off", (content) => {
  expect(complaintOf(() => load(content))).toMatch(/sublet.yaml:1: .*comes to nothing/);
});

test("any other setting that comes to nothing has its default", () => {
  const config = load("allowAnonymous: ${UNSET:+true}\nqueues:\n  auth:\n    topics: t\n    filter: ${UNSET:-}");
  expect(config).toMatchObject({ allowAnonymous: false, queues: [{ filterSource: "" }] });
});

const REFERENCES = [
  ...["$OPS_TOKEN", "$ops_token", "$opsToken", "$OPS", "$$OPS_TOKEN", "\\$OPS_TOKEN", '"$OPS_TOKEN"', " $OPS_TOKEN\n"],
  ...["$(OPS_TOKEN)", "$(cat /run/ops)", "`cat /run/ops`", "%OPS_TOKEN%", "%ops%", "$env:OPS_TOKEN", "$Env:Ops"],
  ...["{{ OPS_TOKEN }}", "{{.Values.ops | quote}}", "<%= ENV['OPS'] %>", "#{OPS_TOKEN}#", "%(OPS_TOKEN)s", "{env:OPS}"],
  ...["{$OPS_TOKEN}", "{OPS_TOKEN}", "$ENV{OPS}", "%env(OPS)%", "env:OPS_TOKEN", "process.env.OPS", "__OPS_TOKEN__"],
  ...["@OPS_TOKEN@", "prod-$OPS_TOKEN", "$OPS_A$OPS_B", "prod-$(OPS_TOKEN)", "prod-{{ OPS }}", "prod-%OPS_TOKEN%"],
];
const BRACED = ["${OPS_TOKEN}", "${OPS_TOKEN:-changeme}", "${env:OPS_TOKEN}", "${{ secrets.OPS }}", "prod-${OPS}"];
const OTHER_TOKEN = { name: "other", secret: "of-another-token", grants: "work:*" };
const PLACES: [string, string, (given: object) => object, (config: Config) => unknown][] = [
  [
    "auth.tokens",
    "secret",
    (given) => ({ auth: { tokens: [{ name: "a", grants: "admin:*", ...given }] } }),
    ({ auth }) => auth?.tokens[0].secret,
  ],
  [
    "auth.jwt",
    "secret",
    (given) => ({ auth: { jwt: { issuer: "i", audience: "a", ...given } } }),
    ({ auth }) => auth?.jwt?.secret,
  ],
  ["auth", "peerSecret", (given) => ({ auth: { tokens: [OTHER_TOKEN], ...given } }), ({ auth }) => auth?.peerSecret],
  [
    "kafka.sasl",
    "password",
    (given) => ({ kafka: { sasl: { mechanism: "plain", username: "u", ...given } } }),
    ({ kafka }) => kafka.sasl?.password,
  ],
  [
    "kafka.sasl",
    "token",
    (given) => ({ kafka: { sasl: { mechanism: "oauthbearer", ...given } } }),
    ({ kafka }) => kafka.sasl?.token ?? kafka.sasl?.tokenFile,
  ],
];

describe.each(PLACES)("%s.%s", (section, key, settings, secretOf) => {
  const name = "OPS_TOKEN_WITH_A_NAME_OF_32_CHARS";

  test("a reference is refused wherever it comes from, with both ways out, and is not quoted", () => {
    const check = (field: string, value: string, variables = {}) => {
      const complaint = complaintOf(() => load(settings({ [field]: value }), variables));
      expect(complaint, value).toContain(`sublet.yaml:1: ${section}.${field}: `);
      expect(complaint).toMatch(/"\$\{NAME\}".*\{ asIs: /);
      expect(complaint.replace(/^.*sublet\.yaml/gm, "")).not.toMatch(/ops|changeme/i);
    };
    for (const reference of REFERENCES) check(key, reference);
    for (const reference of [...REFERENCES, ...BRACED]) {
      check(key, "${VALUE}", { VALUE: reference });
      check(`${key}File`, scratchFile("secret", reference));
    }
    check(key, "${UNSET:-%OPS_TOKEN%}");
    check(key, "${UNSET:-{{ OPS_TOKEN }}}");
  });

  test("a secret that only looks like a reference can be given", () => {
    const given = (value: unknown, variables = {}) => secretOf(load(settings({ [key]: value }), variables));
    expect(given({ asIs: `$${name}` })).toBe(`$${name}`);
    expect(given({ asIs: `\${UNSET:-$${name}}` })).toBe(`$${name}`);
    expect(given({ asIs: "${VALUE}" }, { VALUE: `%${name}%` })).toBe(`%${name}%`);
    expect(given(`$\${${name}}`)).toBe(`\${${name}}`);
    expect(given(`\${UNSET:-${name}}`)).toBe(name);
    const path = scratchFile("secret", `$${name}\n`);
    expect(secretOf(load(settings({ [`${key}File`]: { asIs: path } })))).toBe(key === "token" ? path : `$${name}`);
    for (const wrong of [{ asIs: "" }, { asIs: [name] }, { asIs: name, [name]: "" }, { [name]: "" }])
      expect(complaintOf(() => given(wrong))).toMatch(/^(?!.*OPS).*must be/s);
  });
});

test.each([
  "pa$$word",
  "a$b",
  "$$word",
  "$k9Xq2LmZ7",
  "$2b$10$abcDEF",
  "$5 off",
  "100%sure%",
  "{a}b",
  "x$AB",
  "a${hunter2",
  "$",
])("the password %s stays as it is", (password) => {
  const sasl = { mechanism: "plain", username: "u", password };
  expect(load({ kafka: { sasl } }).kafka.sasl?.password).toBe(password);
});

test.each([
  "$hunter2",
  "{{ hunter2 }}",
  "%hunter2%",
  "!ENV hunter2",
  "!hunter2",
  "${env:hunter2}",
  "${UNSET:-$hunter2}",
  "${hunter2",
  "a${hunter2}b",
  "a${b?hunter2}c",
  "a${b-hunter2}c",
  "a${b+hunter2}c",
])("the unquoted secret %s is refused with advice, and is not repeated", (secret) => {
  const complaint = complaintOf(() => load(`auth:\n  peerSecret: ${secret}`));
  expect(complaint).toMatch(/sublet.yaml:2: .*\$\{/);
  expect(complaint).not.toContain("hunter2");
});
