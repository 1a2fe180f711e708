import { createPrivateKey, X509Certificate } from "node:crypto";
import { createRequire } from "node:module";
import type Forge from "node-forge";
import { ConfigError } from "../core/config-error.js";
import { certificatesRead } from "./pem-blocks.js";
import { exportKey, isPemText, nameOfPem, readPem } from "./pem-file.js";
import { readSmallFile } from "./small-file.js";
import { shellPath, storeFormat } from "./store-format.js";

// Node's own `pfx` option cannot open a store that has no key, or one with the ciphers of older JDKs. It would also
// trust every CA in a key store.

interface Contents {
  readonly keys: readonly string[];
  readonly certificates: readonly X509Certificate[];
}

export interface StorePasswords {
  readonly store: string | undefined;
  readonly key?: string | undefined;
}

/** Opening takes tens of milliseconds, and every new connection asks. There is one entry for each configured path. */
const opened = new Map<string, { bytes: Buffer; password: string | undefined; contents: Contents }>();

/** The certificates of a PKCS#12 or PEM store, as PEM. Throws a ConfigError. */
export function readTrustStore(source: string, password: string | undefined): string {
  const contents = pkcs12At(source, password);
  if (contents === undefined) return readPem(source, "certificate");
  if (contents.certificates.length === 0) throw new ConfigError(`${source} holds no certificate`);
  return contents.certificates.join("");
}

/** The key of a PKCS#12 or PEM store, and its certificate followed by those of its issuers. Throws a ConfigError. */
export function readKeyStore(source: string, passwords: StorePasswords): { cert: string; key: string } {
  const { keys, certificates } = pkcs12At(source, passwords.store ?? passwords.key) ?? pemAt(source, passwords);
  const [key] = keys;
  if (key === undefined || keys.length > 1)
    throw new ConfigError(`${source} holds ${keys.length} private keys, and a key store needs exactly one`);
  const chain = certificates.filter((certificate) => certificate.checkPrivateKey(createPrivateKey(key))).slice(0, 1);
  if (chain.length === 0) throw new ConfigError(`${nameOfPem(source)} holds no certificate for its key`);
  for (const link of chain) {
    const issuer = certificates.find((each) => !chain.includes(each) && link.checkIssued(each));
    if (issuer !== undefined) chain.push(issuer);
  }
  return { cert: chain.join(""), key };
}

function pemAt(source: string, passwords: StorePasswords): Contents {
  const certificates = certificatesRead(readPem(source, "certificate"));
  return {
    keys: [readPem(source, "key", passwords.key ?? passwords.store)],
    certificates,
  };
}

/** Undefined if the source is something else. */
function pkcs12At(source: string, password: string | undefined): Contents | undefined {
  if (isPemText(source)) return undefined;
  const bytes = readSmallFile(source);
  if (storeFormat(bytes) !== "PKCS#12") return undefined;
  const known = opened.get(source);
  if (known?.bytes.equals(bytes) && known.password === password) return known.contents;
  try {
    const contents = openPkcs12(bytes, password ?? "");
    opened.set(source, { bytes, password, contents });
    return contents;
  } catch (error) {
    if (/password|decrypt/i.test(String(error)))
      throw new ConfigError(
        password === undefined ? `${source} needs a password` : `${source} does not open with the password given`,
      );
    throw new ConfigError(
      `${source} is a PKCS#12 store that is damaged, or holds something other than certificates and a private key. To make PEM of it: openssl pkcs12 -nodes -in ${shellPath(source)}`,
    );
  }
}

function openPkcs12(bytes: Buffer, password: string): Contents {
  const { asn1, pkcs12, pki, util } = createRequire(import.meta.url)("node-forge") as typeof Forge;
  const parse = (): Forge.asn1.Asn1 => asn1.fromDer(bytes.toString("binary"));
  const der = (value: Forge.asn1.Asn1): Buffer => Buffer.from(asn1.toDer(value).getBytes(), "binary");
  const open = (): Forge.pkcs12.Pkcs12Pfx => {
    try {
      return pkcs12.pkcs12FromAsn1(parse(), password);
    } catch (error) {
      if (util.encodeUtf8(password) === password || String(error).includes("MAC")) throw error;
      // The MAC has passed. It takes the password as UTF-16, and AES takes it as UTF-8, which forge overlooks.
      const store = parse();
      return pkcs12.pkcs12FromAsn1({ ...store, value: store.value.slice(0, 2) }, util.encodeUtf8(password));
    }
  };
  // forge writes what it has parsed back with other bytes, for RSA-PSS. What it cannot parse, it leaves as it is.
  const { certificateFromAsn1, privateKeyFromAsn1 } = pki;
  const decline = (): never => {
    throw new Error("left as it is");
  };
  try {
    Object.assign(pki, { certificateFromAsn1: decline, privateKeyFromAsn1: decline });
    const bags = open().safeContents.flatMap(({ safeBags }) => safeBags);
    return {
      certificates: bags
        .filter(({ type }) => type === pki.oids.certBag)
        .map((bag) => new X509Certificate(der(bag.asn1))),
      keys: bags
        .filter(({ type }) => type !== pki.oids.certBag)
        .map((bag) => exportKey(createPrivateKey({ key: der(bag.asn1), format: "der", type: "pkcs8" }))),
    };
  } finally {
    Object.assign(pki, { certificateFromAsn1, privateKeyFromAsn1 });
  }
}
