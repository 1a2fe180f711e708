// biome-ignore-all lint/suspicious/noTemplateCurlyInString: the messages show how to write a reference
import { z } from "zod";
import { readSmallFile } from "../files/small-file.js";
import { decodeText } from "../files/text-file.js";
import { complain, type Form, reporting, traits } from "./fields.js";
import { isUnexpandedReference } from "./unexpanded-reference.js";
import { ValueError } from "./units.js";

// A reference that is taken for the secret can be guessed by anyone. No message here quotes what it refuses,
// since that may be a real secret after all.

export const SECRET_ADVICE =
  'For a variable, write "${NAME}". If the secret really is that text, write { asIs: "TEXT" } in its place';

/** In place of `asIs`, for a password that another program has delimited. Even the spaces around it are kept. */
export const EXACT = "exactly as given";

/** A setting that is a string or, with the check for a reference turned off, `{ asIs: string }`. */
function checkedField<T>(form: Form, parse: (text: string, isAsIs: boolean) => T): z.ZodType<T> {
  const schema = z.unknown().transform(
    reporting((given: unknown) => {
      const entries = typeof given === "object" && given !== null ? Object.entries(given) : [];
      const wrapper = entries.length === 1 ? entries[0]?.[0] : undefined;
      const isAsIs = wrapper === "asIs" || wrapper === EXACT;
      const text: unknown = isAsIs ? entries[0]?.[1] : given;
      // An unquoted {{ NAME }} is a section to YAML.
      if (typeof text !== "string")
        throw new ValueError(`must be a single value, not a list, a section or a template. ${SECRET_ADVICE}`);
      if (text.trim() === "") throw new ValueError("must be more than blank");
      return parse(wrapper === EXACT ? text : text.trim(), isAsIs);
    }),
  );
  traits.add(schema, { form });
  return schema;
}

export const secretField = checkedField("secret", (secret, isAsIs) => {
  if (isAsIs || !isUnexpandedReference(secret)) return secret;
  throw new ValueError(
    `is a reference to a variable that nothing has expanded, here or in the variable that gave it. ${SECRET_ADVICE}`,
  );
});

const filed = checkedField("secretPath", (path, isAsIs) => {
  const secret = decodeText(readSmallFile(path))?.trim();
  if (secret === undefined) throw new ValueError(`${path} is neither UTF-8 nor UTF-16: save it as UTF-8`);
  if (isAsIs || !isUnexpandedReference(secret)) return { path, secret };
  throw new ValueError(
    'the file holds a reference to a variable, and files are not expanded. For a variable, write "${NAME}" in the setting without "File". If the secret really is that text, write { asIs: "PATH" } in place of the path',
  );
});

/** The secret in a file, which is read once. */
export const secretFile = filed.transform(({ secret }) => secret);

/** The path of a file with a secret, which is read again at each use. Empty if the file is. */
export const renewedSecretFile = filed.transform(({ path, secret }) => secret && path);

/** A secret is given as `KEY` or, from a file, as `KEYFile`. */
export function secretOf(
  context: z.RefinementCtx,
  key: string,
  [inline, fromFile]: (string | undefined)[],
  minChars = 1,
): string | undefined {
  if (inline !== undefined && fromFile !== undefined)
    return complain(context, key, `cannot be used together with ${key}File`);
  if (fromFile === "") return complain(context, `${key}File`, "the file is empty");
  const secret = inline ?? fromFile;
  return secret !== undefined && secret.length < minChars
    ? complain(context, key, `must be at least ${minChars} characters`)
    : secret;
}
