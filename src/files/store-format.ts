import { basename } from "node:path";
import { shellWord } from "../core/shell-word.js";

const PKCS12_VERSION = Buffer.of(2, 1, 3);
const JAVA_MAGIC: Readonly<Record<string, "JKS" | "JCEKS">> = { feedfeed: "JKS", cececece: "JCEKS" };

/** Which kind of key store a file is, by its first bytes. Its name and Java's `ssl.keystore.type` are often wrong. */
export function storeFormat(bytes: Buffer): "PKCS#12" | "JKS" | "JCEKS" | undefined {
  const [tag, length = 0] = bytes;
  const start = 2 + (length > 0x80 ? length - 0x80 : 0);
  if (tag === 0x30 && bytes.subarray(start, start + PKCS12_VERSION.length).equals(PKCS12_VERSION)) return "PKCS#12";
  return JAVA_MAGIC[bytes.subarray(0, 4).toString("hex")];
}

/** A path as one word of a shell command, which no program takes for an option. */
export function shellPath(path: string): string {
  return shellWord(path.startsWith("-") ? `./${path}` : path);
}

export function javaStoreAdvice(path: string, format: "JKS" | "JCEKS"): string {
  const converted = `${basename(path).replace(/\.(jks|jceks)$/i, "")}.p12`;
  const command = `keytool -importkeystore -srckeystore ${shellPath(path)} -srcstoretype ${format} -destkeystore ${shellPath(converted)} -deststoretype PKCS12`;
  return `${path} is a ${format} store, which only Java reads. Convert it, and name the new file: ${command}`;
}
