import { z } from "zod";
import { type Form, traits } from "./fields.js";
import { configSchema } from "./schema.js";

/** The keys from the top of the file down to a setting. A number is a place in a list. */
export type Path = readonly (string | number)[];

/** What can be set. Variables, dotted keys, `config check` and the JSON Schema all come from this one description. */
export type Setting =
  | {
      readonly kind: "value";
      readonly form: Form;
      readonly isList: boolean;
      readonly choices: readonly string[] | undefined;
      readonly usual: string | undefined;
    }
  /** A switch can also be just `true` or `false`. */
  | { readonly kind: "section"; readonly keys: ReadonlyMap<string, Setting>; readonly isSwitch: boolean }
  /** Sections in a list, or under names that the user chooses. */
  | { readonly kind: "numbered" | "named"; readonly each: Setting };

function describe(schema: z.core.$ZodType, outer: z.infer<typeof traits._meta> & { usual?: string } = {}): Setting {
  const known = { ...traits.get(schema), ...outer };
  if (schema instanceof z.ZodObject) {
    const keys = Object.entries<z.core.$ZodType>(schema.shape).map(([key, inner]) => [key, describe(inner)] as const);
    return { kind: "section", keys: new Map(keys), isSwitch: known.isSwitch ?? false };
  }
  if (schema instanceof z.ZodRecord) return { kind: "named", each: describe(schema.valueType) };
  if (schema instanceof z.ZodArray)
    return known.isList ? describe(schema.element, known) : { kind: "numbered", each: describe(schema.element) };
  if (schema instanceof z.ZodPrefault)
    return describe(schema.unwrap(), { ...known, usual: String(schema.def.defaultValue) });
  if (schema instanceof z.ZodOptional || schema instanceof z.ZodNullable || schema instanceof z.ZodDefault)
    return describe(schema.unwrap(), known);
  if (schema instanceof z.ZodPipe) return describe(schema.in instanceof z.ZodTransform ? schema.out : schema.in, known);
  const { form = "text", isList = false, choices, usual } = known;
  return { kind: "value", form, isList, choices, usual };
}

export const SETTINGS = describe(configSchema);

/** What is inside a value, such as an item of a list or `asIs`, is of the value's own kind. */
export function settingWithin(setting: Setting | undefined, key: string | number): Setting | undefined {
  if (setting?.kind === "section") return setting.keys.get(String(key));
  return setting === undefined || setting.kind === "value" ? setting : setting.each;
}

export function settingAt(path: Path): Setting | undefined {
  return path.reduce(settingWithin, SETTINGS);
}

export function formAt(path: Path): Form | undefined {
  const setting = settingAt(path);
  return setting?.kind === "value" ? setting.form : undefined;
}

/** Every setting below a section, outermost first. It does not go into lists or under names. */
export function settingsBelow(setting: Setting | undefined): { path: string[]; setting: Setting }[] {
  if (setting?.kind !== "section") return [];
  return [...setting.keys].flatMap(([key, inner]) => [
    { path: [key], setting: inner },
    ...settingsBelow(inner).map((below) => ({ ...below, path: [key, ...below.path] })),
  ]);
}

/** Leaving one of these out could switch off a protection, so none may come to nothing. */
export function isSecuritySetting(path: Path): boolean {
  return /^(tls|auth|allowedHosts|kafka\.(tls|sasl|config))(\.|$)/.test(path.join("."));
}
