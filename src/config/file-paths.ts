import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { isAbsolute, join, resolve } from "node:path";
import { isPemText } from "../files/pem-file.js";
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
