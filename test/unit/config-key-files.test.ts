import { execFileSync, execSync } from "node:child_process";
import { createPrivateKey, X509Certificate } from "node:crypto";
import { copyFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { rootCertificates } from "node:tls";
import { expect, test } from "vitest";
import { tlsOptions } from "../../src/kafka/credentials.js";
import { authority } from "../support/certificates.js";
import { scratchFile, scratchFolder } from "../support/scratch.js";
import { loaded, refusalOf } from "../support/settings.js";

const given = (tls: object) => ({ file: JSON.stringify({ kafka: { brokers: "a", tls } }) });
const optionsOf = (tls: object) => tlsOptions(loaded(given(tls)).kafka.tls ?? {});
const text = (path: string) => readFileSync(path, "utf8");

async function files() {
  const { ca, issue } = await authority();
  const { cert, key } = await issue("client");
  const cwd = scratchFolder();
  /** Runs a tool, and gives the path of the file `out` that it wrote. */
  const make = (out: string, tool: string, ...args: string[]) => {
    execFileSync(
      tool,
      args.map((arg) => (arg === "OUT" ? out : arg)),
      { cwd, stdio: "pipe" },
    );
    return join(cwd, out);
  };
  return { ca, cert, key, make, cwd, clean: optionsOf({ ca, cert, key }) };
}

test("certificates and keys mean the same in every usual form, for Kafka and for the server's own port", async () => {
  const { ca, cert, key, make, cwd, clean } = await files();
  expect(clean).toEqual({ ca: text(ca), cert: text(cert), key: text(key) });
  const forms = [
    (path: string) => scratchFile("f", Buffer.from(`\ufeff${text(path).replaceAll("\n", "\r\n")}`, "utf16le")),
    (path: string) =>
      scratchFile("f", Buffer.from(`Bag Attributes: für\n${text(path).replace(/^/gm, "  ")}`, "latin1")),
    (path: string) =>
      scratchFile(
        "f",
        path === key
          ? createPrivateKey(text(key)).export({ format: "der", type: "sec1" })
          : new X509Certificate(text(path)).raw,
      ),
    (path: string) => text(path),
    (path: string) => text(path).replaceAll("\n", "\\n"),
    (path: string) => text(path).replaceAll("\n", " "),
  ];
  for (const form of forms) {
    expect(optionsOf({ ca: form(ca), cert: form(cert), key: form(key) })).toEqual(clean);
    expect(
      loaded({ file: JSON.stringify({ tls: { cert: form(cert), key: form(key) } }), flags: { brokers: "a" } }).tls,
    ).toBeDefined();
  }
  for (const kind of [[], ["-traditional"]]) {
    const locked = make(
      "locked",
      "openssl",
      "pkey",
      "-in",
      key,
      "-aes256",
      "-passout",
      "pass:hunter2",
      "-out",
      "OUT",
      ...kind,
    );
    expect(optionsOf({ ca, cert, key: locked, keyPassword: "hunter2" })).toEqual(clean);
    expect(refusalOf(given({ cert, key: locked }))).toContain("with a passphrase");
    expect(refusalOf(given({ cert, key: locked, keyPassword: "wrong" }))).toContain("the password does not open");
  }
  copyFileSync(ca, join(cwd, "ca.pem"));
  expect(refusalOf(given({ ca: cwd }))).toContain("is a folder");
  make("", "openssl", "rehash", cwd);
  expect(optionsOf({ ca: cwd }).ca).toBe(text(ca));
});

test("a file that OpenSSL reads goes to it as it is, with a warning for the certificates that it passes over", async () => {
  const { ca, cert, key } = await files();
  const seconds = [
    [`#${text(cert)}`, 0],
    [text(cert).replace(/^(?=.)/gm, "# "), 0],
    ["-----BEGIN CERTIFICATE REQUEST-----\n", 0],
    [text(cert).replace(/^(?=.)/gm, " "), 1],
    [text(cert).slice(0, 200), 1],
    [text(cert).replace(/\n.*/, "") + text(ca), 2],
  ] as const;
  for (const [second, unread] of seconds) {
    const tls = { ca: scratchFile("ca.pem", text(ca) + second) };
    expect(optionsOf(tls).ca).toBe(text(ca) + second);
    expect(loaded(given(tls)).notes).toEqual(unread ? [expect.stringContaining(`passes over ${unread} of`)] : []);
  }
  const halfWritten = scratchFile("chain.pem", text(cert) + text(ca).slice(0, 200));
  expect(refusalOf(given({ cert: halfWritten, key }))).toContain("cannot be used for TLS");
});

test("in PEM that needs repair, a block that is commented out is not read, and a damaged one is refused", async () => {
  const { ca, cert } = await files();
  const trusted = (pem: string) => optionsOf({ ca: pem.replaceAll("\n", "\\n") }).ca;
  expect(trusted(`# ours\n${text(ca)}#${text(cert)}`)).toBe(text(ca));
  expect(() => optionsOf({ ca: scratchFile("ca.pem", `#${text(cert)}`) })).toThrow("is not a certificate");
  expect(optionsOf({ ca: scratchFile("ca.pem", text(ca).trim() + text(cert)) }).ca).toBe(text(ca) + text(cert));
  expect(() => trusted(text(ca) + text(cert).slice(0, 200))).toThrow("is cut short");
  expect(() => trusted(text(ca) + text(cert).replace(/\n.*/, ""))).toThrow("certificate number 2 is damaged");
  const all = rootCertificates.join("\n");
  expect(String(optionsOf({ ca: all }).ca).replace(/\s/g, "")).toBe(all.replace(/\s/g, ""));
});

test("in Java's dialect, text between two certificates does not end the value", async () => {
  const { ca, cert } = await files();
  const pem = `${text(ca)}subject=CN = client\n${text(cert)}`.trim().replaceAll("\n", " \\\n");
  const client = `bootstrap.servers=a\nsecurity.protocol=SSL\nssl.truststore.certificates=${pem}\nstray`;
  const { kafka, notes } = loaded({ client });
  expect(tlsOptions(kafka.tls ?? {}).ca).toBe(text(ca) + text(cert));
  expect(notes).toEqual([expect.stringMatching(`ignored: line ${client.split("\n").length}$`)]);
  expect(refusalOf({ client: `bootstrap.servers=a\nssl.ca.pem=\n${text(ca)}` })).toContain("belongs to no property");
});

test("PEM in a client's file can go on over lines in any usual way, and changes no other value", async () => {
  const { ca, cert, key, make, clean } = await files();
  const locked = make("locked", "openssl", "pkey", "-in", key, "-aes256", "-passout", "pass:a\\b", "-out", "OUT");
  for (const joint of ["\n", " \\\n  ", "\\n", "\\n\\\n"]) {
    const pem = (path: string) => text(path).trim().replaceAll("\n", joint);
    const client = `bootstrap.servers=a\nssl.ca.pem=\\\n  ${pem(ca)}\nssl.certificate.pem=${pem(cert)}\nssl.key.pem=${pem(locked)}\nssl.key.password=a\\b\nsecurity.protocol=SSL`;
    expect(tlsOptions(loaded({ client }).kafka.tls ?? {})).toEqual(clean);
  }
});

test("a key that is given in the wrong form is not printed", async () => {
  const { cert, key } = await files();
  const body = text(key).split("\n").slice(1, -2);
  const jwk = JSON.stringify(createPrivateKey(text(key)).export({ format: "jwk" }));
  expect(refusalOf(given({ ca: "/Users/a/Documents/Projects/kafka2024/certificates/production/ca" }))).toContain(
    "no such file",
  );
  for (const wrong of [
    jwk,
    `"${btoa(text(key))}"`,
    body.join("\\n"),
    btoa(text(key)),
    body.join(""),
    body.join(" "),
    body.join("\n"),
    text(key).slice(1),
  ])
    expect(refusalOf(given({ cert, key: wrong }))).toMatch(/: kafka.tls.key: cannot read the file: what was given/);
});

test("a wrong file gets a sentence", async () => {
  const { ca, cert, key, make } = await files();
  const bundle = make("p7b", "openssl", "crl2pkcs7", "-nocrl", "-certfile", ca, "-outform", "DER", "-out", "OUT");
  for (const [tls, why] of [
    [{ ca: key }, "is a private key, and not a certificate"],
    [{ ca: text(key) }, "the PEM text is a private key"],
    [{ ca: scratchFile("empty", "") }, "is not a certificate in PEM or DER"],
    [{ ca: bundle }, "openssl pkcs7 -print_certs -inform DER"],
    [{ cert, key: cert }, "is not a private key"],
    [{ cert: ca, key }, "is not the key of"],
    [{ cert }, "cert and key go together"],
    [{ keystore: ca }, "is not a private key"],
    [{ ca, truststore: ca }, "cannot be used together with ca"],
  ] as const)
    expect(refusalOf(given(tls))).toContain(why);
});

test("PKCS#12 stores of OpenSSL's, old and new, and a PEM store, give their key and chain, and widen no trust", async () => {
  const { ca, cert, key, make } = await files();
  const rsa = make(
    "rsa.pem",
    "openssl",
    "req",
    "-x509",
    "-newkey",
    "rsa-pss",
    "-sigopt",
    "rsa_pss_saltlen:20",
    "-nodes",
    "-subj",
    "/CN=rsa",
    "-keyout",
    "rsa.key",
    "-out",
    "OUT",
  );
  const pack = (password: string, ...more: string[]) =>
    make("store.p12", "openssl", "pkcs12", "-export", "-passout", `pass:${password}`, "-out", "OUT", ...more);
  const own = ["-in", cert, "-inkey", key, "-certfile", ca];
  const expected = { cert: text(cert) + text(ca), key: text(key) };
  for (const [password, ...more] of [["hunter2"], ["hunter2", "-legacy"], ["für"], ["für", "-legacy"], [""]])
    expect(optionsOf({ keystore: pack(password, ...own, ...more), keystorePassword: password || undefined })).toEqual(
      expected,
    );
  expect(optionsOf({ keystore: scratchFile("store.pem", text(ca) + text(key) + text(cert)) })).toEqual(expected);
  const keystore = pack("hunter2", "-in", rsa, "-inkey", rsa.replace(".pem", ".key"));
  expect(optionsOf({ keystore, keystorePassword: "hunter2" }).cert).toBe(text(rsa));
  expect(refusalOf(given({ keystore }))).toContain("needs a password");
  expect(refusalOf(given({ keystore, keystorePassword: "wrong" }))).toContain("does not open with the password given");
  expect(refusalOf(given({ ca: keystore }))).toContain("is a PKCS#12 store, not a certificate");
  expect(refusalOf(given({ keystore: scratchFile("cut", readFileSync(keystore).subarray(0, 500)) }))).toContain(
    "damaged",
  );
});

test("a JKS store is refused with a command, which makes a store that is read", async () => {
  const { ca, make, cwd } = await files();
  const store = make(
    "it's mine.jks",
    "keytool",
    "-importcert",
    "-noprompt",
    "-file",
    ca,
    "-storetype",
    "JKS",
    "-storepass",
    "hunter2",
    "-keystore",
    "OUT",
  );
  const client = (path: string) =>
    `bootstrap.servers=a\nsecurity.protocol=SSL\nssl.truststore.location=${path}\nssl.truststore.password=hunter2`;
  const [, command] =
    /ssl.truststore.location: .* is a JKS store.*: (keytool .*)$/.exec(refusalOf({ client: client(store) })) ?? [];
  execSync(`${command} -srcstorepass hunter2 -deststorepass hunter2`, { cwd, stdio: "pipe" });
  expect(tlsOptions(loaded({ client: client(store.replace(".jks", ".p12")) }).kafka.tls ?? {}).ca).toBe(text(ca));
});
