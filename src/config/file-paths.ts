import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { isAbsolute, join, resolve } from "node:path";
import { ConfigError } from "../core/config-error.js";
import { countUnread } from "../files/pem-blocks.js";
import { isPemText, readPem } from "../files/pem-file.js";
import type { Given, Note } from "./given.js";
import { formAt } from "./setting-tree.js";

const PATH_FORMS: readonly unknown[] = ["path", "pem", "key", "secretPath"];

/** Finds the file that a setting names: from the working folder, or else beside the file that has the setting. */
export function withFoundPath(given: Given, notes: Note[]): Given {
  const { value, folder } = given;
  if (typeof value !== "string" || !PATH_FORMS.includes(formAt(given.path))) return given;
  const path = value.trim();
  if (path === "" || isAbsolute(path) || isPemText(path)) return given;
  const other = path.startsWith("~/") ? join(homedir(), path.slice(2)) : folder && join(folder, path);
  if (!other || resolve(other) === resolve(path)) return given;
  if (!existsSync(path)) return { ...given, value: other };
  if (existsSync(other))
    notes.push({
      level: "warn",
      text: `${given.origin}: ${path} in the working folder is used, and not ${other}. Give a full path to choose`,
    });
  return given;
}

/** Warns of a file in which TLS would pass over certificates without a word. */
export function noteUnreadCertificates({ path, value, origin }: Given, notes: Note[]): void {
  if (typeof value !== "string" || formAt(path) !== "pem" || value.trim() === "") return;
  try {
    const count = countUnread(readPem(value.trim(), "certificate"));
    const text = `${origin}: TLS passes over ${count} of the certificates in ${value}. It skips one that is indented, and stops at one that is damaged`;
    if (count > 0) notes.push({ level: "warn", text });
  } catch (error) {
    // A PKCS#12 store is no PEM, and the schema reports any other fault.
    if (!(error instanceof ConfigError)) throw error;
  }
}
