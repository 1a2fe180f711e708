import type { Form } from "./fields.js";
import { SETTING_HELP } from "./setting-help.js";
import { SETTINGS, type Setting, settingsBelow } from "./setting-tree.js";

type Schema = Record<string, unknown>;

// Any value can be text with a variable in it, and an empty one counts as absent. So the schema catches wrong keys and
// wrong shapes, and leaves the rest to `sublet config check`.

const SCALAR = ["string", "number", "boolean", "null"];
const VARIABLE = { type: "string", pattern: "\\$\\{" };
const AS_IS = {
  type: "object",
  properties: { asIs: { type: SCALAR } },
  required: ["asIs"],
  additionalProperties: false,
};

function shapeOf(form: Form, choices: readonly string[] | undefined): Schema {
  if (choices !== undefined) {
    const anyCase = (choice: string): string =>
      choice.replace(/[a-z]/gi, (char) => `[${char.toLowerCase()}${char.toUpperCase()}]`).replaceAll("-", "[-_]");
    return {
      anyOf: [
        { enum: [...choices, null] },
        { type: "string", pattern: `^(${choices.map(anyCase).join("|")})?$` },
        VARIABLE,
      ],
    };
  }
  if (form === "secret" || form === "secretPath") return { anyOf: [{ type: SCALAR }, AS_IS] };
  if (form === "pairs") return { type: ["object", "string", "null"], additionalProperties: { type: SCALAR } };
  if (form === "duration") return { anyOf: [{ type: ["string", "null"] }, { const: 0 }] };
  if (form === "whole") return { type: ["integer", "string", "null"] };
  return { type: form === "decimal" || form === "size" ? ["number", "string", "null"] : SCALAR };
}

/** `name` is the setting's key in `SETTING_HELP`, and in the schema's definitions. */
function schemaOf(setting: Setting, name: string, definitions: Record<string, Schema>): Schema {
  if (setting.kind === "value") {
    const { form, choices, isList, usual } = setting;
    const one = shapeOf(form, choices);
    const typed = form === "flag" ? usual === "true" : form === "whole" || form === "decimal" ? Number(usual) : usual;
    return { ...(isList ? { anyOf: [{ type: "array", items: one }, one] } : one), ...(usual && { default: typed }) };
  }
  if (setting.kind !== "section") {
    const each = schemaOf(setting.each, name, definitions);
    if (setting.kind === "numbered") return { type: ["array", "null"], items: each };
    definitions[`${name}.NAME`] = each;
    const section = { $ref: `#/definitions/${name}.NAME` };
    const ends = settingsBelow(setting.each).map(({ path }) => path.at(-1));
    const dotted = `^<<$|\\.(${ends.join("|")})$`;
    return { type: ["object", "null"], patternProperties: { [dotted]: {} }, additionalProperties: section };
  }
  const below = (path: readonly string[]): string => [name, ...path].filter(Boolean).join(".");
  for (const [key, inner] of setting.keys)
    definitions[below([key])] = {
      description: SETTING_HELP[below([key])],
      ...schemaOf(inner, below([key]), definitions),
    };
  const keys = settingsBelow(setting).map(({ path }) => [path.join("."), { $ref: `#/definitions/${below(path)}` }]);
  return {
    type: setting.isSwitch ? ["object", ...SCALAR] : ["object", "null"],
    properties: { ...(name === "" && { $schema: { type: "string" } }), ...Object.fromEntries(keys) },
    patternProperties: { "^(x-|<<$)|(^|\\.)(queues|extensions)\\.": {} },
    additionalProperties: false,
  };
}

/** The JSON Schema of the settings file, for editors. */
export function jsonSchema(): Schema {
  const definitions: Record<string, Schema> = {};
  const root = schemaOf(SETTINGS, "", definitions);
  return { $schema: "http://json-schema.org/draft-07/schema#", title: "Sublet's settings", ...root, definitions };
}
