import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { ConfigError } from "../core/config-error.js";
import { type Block, pemBlocks } from "./pem-blocks.js";
import { readSmallFile } from "./small-file.js";
import { javaStoreAdvice, shellPath, storeFormat } from "./store-format.js";
import { decodeAnyText } from "./text-file.js";

/** The names under which OpenSSL looks for CAs in a folder. */
const HASHED_NAME = /^[\da-f]{8}\.\d+$/;
const MAX_FOLDER_FILES = 1000;
/** The object id of PKCS#7's signed data, in which Windows exports a chain. */
const PKCS7 = Buffer.from("06092a864886f70d010702", "hex");

/** The server looks at its files every second, and parsing is slow. There is one entry for each configured source. */
const known = new Map<string, { bytes: Buffer; pem: string }>();

/** Whether a setting holds PEM itself, and not the path of a file. */
export function isPemText(source: string): boolean {
  return source.includes("-----BEGIN");
}

/** How messages name a source. PEM itself is never quoted. */
export function nameOfPem(source: string): string {
  return isPemText(source) ? "the PEM text" : source;
}

/**
 * Certificates or an unlocked key as clean PEM, which is all that Node's TLS takes. `source` is PEM itself, or the path
 * of a file in PEM or DER, or of a folder of CAs. Throws a ConfigError.
 */
export function readPem(source: string, kind: "certificate" | "key", password?: string): string {
  if (kind === "certificate" && !isPemText(source) && isFolder(source)) return readFolder(source);
  const bytes = isPemText(source) ? Buffer.from(source) : readSmallFile(source);
  const id = JSON.stringify([source, kind, password]);
  const before = known.get(id);
  const pem = before?.bytes.equals(bytes) ? before.pem : convert(bytes, source, kind, password);
  known.set(id, { bytes, pem });
  return pem;
}

function convert(bytes: Buffer, source: string, kind: "certificate" | "key", password: string | undefined): string {
  const name = nameOfPem(source);
  const format = storeFormat(bytes);
  if (format === "PKCS#12")
    throw new ConfigError(
      `${name} is a PKCS#12 store, not a ${kind}. Only kafka.tls.keystore and kafka.tls.truststore take one. To make PEM of it: openssl pkcs12 -in ${shellPath(name)} ${kind === "key" ? "-nocerts -nodes" : "-nokeys"}`,
    );
  if (format !== undefined) throw new ConfigError(javaStoreAdvice(name, format));
  const text = decodeAnyText(bytes);
  const asItStands = isPemText(source) ? undefined : readAsItStands(text, kind, password);
  if (asItStands !== undefined) return asItStands;
  const blocks = pemBlocks(text, name);
  return kind === "key" ? keyIn(blocks, bytes, name, password) : certificatesIn(blocks, bytes, name);
}

/** Whom a file trusts is for OpenSSL to say, if it can read the file at all. Only other files are repaired. */
function readAsItStands(text: string, kind: "certificate" | "key", password: string | undefined): string | undefined {
  try {
    if (kind === "key") return exportKey(createPrivateKey({ key: text, ...(password && { passphrase: password }) }));
    return isPemText(text) && new X509Certificate(text) ? text : undefined;
  } catch {
    return undefined;
  }
}

function isFolder(path: string): boolean {
  try {
    return statSync(path).isDirectory();
  } catch {
    return false;
  }
}

function readFolder(folder: string): string {
  let names: string[] = [];
  try {
    names = readdirSync(folder).filter((name) => HASHED_NAME.test(name));
  } catch (error) {
    throw new ConfigError(`cannot read the folder ${folder}: ${(error as NodeJS.ErrnoException).code}`);
  }
  if (names.length === 0 || names.length > MAX_FOLDER_FILES)
    throw new ConfigError(
      `${folder} is a folder. Name a file in it, or a folder of up to ${MAX_FOLDER_FILES} CAs that "openssl rehash" has prepared`,
    );
  const files = names
    .map((name) => join(folder, name))
    .filter((path) => statSync(path, { throwIfNoEntry: false })?.isFile());
  if (files.length === 0) throw new ConfigError(`${folder} is a folder whose CAs are all broken links`);
  return `${files.map((path) => readPem(path, "certificate").trimEnd()).join("\n")}\n`;
}

function certificatesIn(blocks: readonly Block[], bytes: Buffer, name: string): string {
  const pems = blocks.filter(({ label }) => label.endsWith("CERTIFICATE")).map(({ pem }) => pem);
  const sound: X509Certificate[] = [];
  try {
    if (pems.length === 0) return chainInDer(new X509Certificate(bytes), bytes);
    // TLS would drop a damaged one without a word, and all that follow it.
    for (const pem of pems) sound.push(new X509Certificate(pem));
    return pems.join("");
  } catch {
    if (sound.length > 0) throw new ConfigError(`${name}: its certificate number ${sound.length + 1} is damaged`);
    const isText = blocks.some(({ label }) => label === "PKCS7");
    if (isText || bytes.subarray(0, 20).includes(PKCS7))
      throw new ConfigError(
        `${name} is a PKCS#7 bundle. To make PEM of it: openssl pkcs7 -print_certs -inform ${isText ? "PEM" : "DER"} -in ${shellPath(name)}`,
      );
    const holdsKey = pems.length === 0 && blocks.some(({ label }) => label.endsWith("PRIVATE KEY"));
    throw new ConfigError(`${name} is ${holdsKey ? "a private key, and " : ""}not a certificate in PEM or DER`);
  }
}

/** A DER file can hold several certificates, one after another. */
function chainInDer(first: X509Certificate, bytes: Buffer): string {
  const chain = [first];
  for (let at = first.raw.length; bytes[at] === 0x30; at += (chain.at(-1) as X509Certificate).raw.length)
    chain.push(new X509Certificate(bytes.subarray(at)));
  return chain.join("");
}

function keyIn(blocks: readonly Block[], bytes: Buffer, name: string, password: string | undefined): string {
  const pem = blocks.find(({ label }) => label.endsWith("PRIVATE KEY"))?.pem;
  const passphrase = password === undefined ? {} : { passphrase: password };
  const forms =
    pem === undefined
      ? (["pkcs8", "pkcs1", "sec1"] as const).map((type) => ({ key: bytes, format: "der" as const, type }))
      : [{ key: pem }];
  let isLocked = pem?.includes("ENCRYPTED") ?? false;
  for (const form of forms) {
    try {
      return exportKey(createPrivateKey({ ...form, ...passphrase }));
    } catch (error) {
      isLocked ||= /MISSING_PASSPHRASE|BAD_DECRYPT/.test(String((error as NodeJS.ErrnoException).code));
    }
  }
  if (!isLocked) throw new ConfigError(`${name} is not a private key in PEM or DER`);
  throw new ConfigError(
    password === undefined
      ? `${name} is a private key with a passphrase, and none was given`
      : `${name} is a private key that the password does not open`,
  );
}

export function exportKey(key: KeyObject): string {
  return key.export({ format: "pem", type: "pkcs8" }).toString();
}
