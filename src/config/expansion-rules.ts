import { isAlias, isNode, isPair, isScalar } from "yaml";
import type { ExpansionRules } from "./variables.js";

const SECRET = /^(auth\.(tokens\.secret|jwt\.secret|peerSecret)|kafka\.sasl\.(password|token))(\.asIs)?$/;
const SECURITY = /^(tls|auth|allowedHosts|kafka\.(tls|sasl))(\.|$)/;
const CODE = /^queues\..+\.(filter|topicPattern)$/;

/** The rules for a value, given the YAML nodes from the document down to the value itself. */
export function expansionRules(nodes: readonly unknown[]): ExpansionRules {
  const keys = nodes.filter(isPair).map(({ key }) => (isScalar(key) ? String(key.source) : undefined));
  const setting = keys.filter((key) => key !== "<<").join(".");
  // An alias can bring what has an anchor to any other setting, and an alias as a key can name any.
  const mayBeAnySetting =
    keys.includes(undefined) || nodes.some((node) => isNode(node) && !isAlias(node) && node.anchor !== undefined);
  // An empty value counts as absent, which for a setting such as tls.clientCa is not safe.
  const isSecurity = mayBeAnySetting || SECURITY.test(setting);
  return {
    isSecret: SECRET.test(setting),
    isAsIs: setting.endsWith(".asIs"),
    isCode: CODE.test(setting),
    neverEmpty: setting === "auth.tokens.grants" ? "reference" : isSecurity ? "value" : undefined,
  };
}
