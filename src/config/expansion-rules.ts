import { formAt, isSecuritySetting, type Path } from "./setting-tree.js";
import type { ExpansionRules } from "./variables.js";

/** The rules for a value of the setting at `path`. */
export function expansionRules(path: Path): ExpansionRules {
  const setting = path.filter((key) => typeof key === "string").join(".");
  return {
    isSecret: formAt(path) === "secret",
    isAsIs: path.at(-1) === "asIs",
    isCode: /^queues\..+\.(filter|topicPattern)$/.test(setting),
    neverEmpty: setting === "auth.tokens.grants" ? "reference" : isSecuritySetting(path) ? "value" : undefined,
  };
}
