// biome-ignore-all lint/suspicious/noTemplateCurlyInString: the messages show how to write a reference
import { z } from "zod";
import { reporting } from "./fields.js";
import { isUnexpandedReference } from "./unexpanded-reference.js";
import { ValueError } from "./units.js";

// A reference that is taken for the secret can be guessed by anyone. No message here quotes what it refuses,
// since that may be a real secret after all.

export const SECRET_ADVICE =
  'For a variable, write "${NAME}". If the secret really is that text, write { asIs: "TEXT" } in its place';

/** A setting that is a string or, with the check for a reference turned off, `{ asIs: string }`. */
function checkedField<T>(parse: (text: string, isAsIs: boolean) => T): z.ZodType<T> {
  return z.unknown().transform(
    reporting((given: unknown) => {
      const entries = typeof given === "object" && given !== null ? Object.entries(given) : [];
      const isAsIs = entries.length === 1 && entries[0]?.[0] === "asIs";
      const text: unknown = isAsIs ? entries[0]?.[1] : given;
      // An unquoted {{ NAME }} is a section to YAML.
      if (typeof text !== "string")
        throw new ValueError(`must be a single value, not a list, a section or a template. ${SECRET_ADVICE}`);
      if (text.trim() === "") throw new ValueError("must be more than blank");
      return parse(text.trim(), isAsIs);
    }),
  );
}

export const secretField = checkedField((secret, isAsIs) => {
  if (isAsIs || !isUnexpandedReference(secret)) return secret;
  throw new ValueError(
    `is a reference to a variable that nothing has expanded, here or in the variable that gave it. ${SECRET_ADVICE}`,
  );
});

/** The path of a file that holds a secret. */
export function secretFileField(read: (path: string) => string): z.ZodType<{ path: string; secret: string }> {
  return checkedField((path, isAsIs) => {
    const secret = read(path);
    if (isAsIs || !isUnexpandedReference(secret)) return { path, secret };
    throw new ValueError(
      'the file holds a reference to a variable, and files are not expanded. For a variable, write "${NAME}" in the setting without "File". If the secret really is that text, write { asIs: "PATH" } in place of the path',
    );
  });
}
