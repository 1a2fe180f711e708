import { z } from "zod";
import type { Sasl } from "../kafka/credentials.js";
import { urlField } from "./addresses.js";
import { complain, field, flag, oneOf, reporting, section, traits } from "./fields.js";
import { renewedSecretFile, secretField, secretFile, secretOf } from "./secret-field.js";
import { matching, ValueError } from "./units.js";

const MAX_EXTENSIONS = 100;
const MAX_EXTENSION_CHARS = 4096;

const text = field((value) => value);

/** Reads `name=value,name=value`. As in librdkafka, `\,` is a comma in a value. */
export function pairsOf(text: string): [string, string | undefined][] {
  const pairs = text.split(/(?<!\\),/).filter((pair) => pair.trim() !== "");
  return pairs.map((pair) => [pair.split("=", 1).join().trim(), /=(.*)/s.exec(pair)?.[1]?.replaceAll("\\,", ",")]);
}

/** A section, or pairs in one string. The rules for names and values are those of RFC 7628. */
const extensions = z.unknown().transform(
  reporting((given: unknown): Record<string, string> => {
    const pairs: [string, unknown][] = typeof given === "string" ? pairsOf(given) : Object.entries(given ?? {});
    if (pairs.length > MAX_EXTENSIONS) throw new ValueError(`must be at most ${MAX_EXTENSIONS}`);
    return Object.fromEntries(
      pairs.map(([name, value]) => {
        if (!/^[A-Za-z]{1,100}$/.test(name) || name === "auth" || typeof value !== "string")
          throw new ValueError('must be name=value pairs, where a name is only letters and is not "auth"');
        if (!/^[ -~]+$/.test(value.trim()) || value.length > MAX_EXTENSION_CHARS)
          throw new ValueError(`${name} must be from 1 to ${MAX_EXTENSION_CHARS} printable ASCII characters`);
        return [name, value.trim()];
      }),
    );
  }),
);
traits.add(extensions, { form: "pairs" });

export const saslShape = {
  mechanism: oneOf("plain", "scram-sha-256", "scram-sha-512", "oauthbearer", "aws-msk-iam"),
  username: text.optional(),
  password: secretField.optional(),
  passwordFile: secretFile.optional(),
  token: secretField.optional(),
  tokenFile: renewedSecretFile.optional(),
  tokenUrl: urlField.optional(),
  scope: text.optional(),
  urlEncode: flag.optional(),
  extensions: extensions.optional(),
  region: field(matching(/^[a-z]{2,8}(-[a-z]{1,20}){1,3}-\d{1,2}$/, "an AWS region, such as eu-west-1")).optional(),
  profile: text.optional(),
  roleArn: field(matching(/^arn:[\w-]+:iam::\d+:role\/\S{1,1000}$/, "the ARN of an IAM role")).optional(),
  roleSessionName: field(matching(/^[\w+=,.@-]{2,64}$/, "a session name of 2 to 64 letters and digits")).optional(),
};

const ONLY_FOR = {
  oauthbearer: ["extensions", "urlEncode"],
  "aws-msk-iam": ["region", "profile", "roleArn", "roleSessionName"],
} as const;
const NOT_FOR_AWS = ["username", "password", "token", "tokenFile", "tokenUrl"] as const;

export const saslSchema = section(saslShape).transform(({ passwordFile, ...given }, context): Sasl => {
  const sasl = { ...given, password: secretOf(context, "password", [given.password, passwordFile]) };
  const { mechanism } = sasl;
  for (const [owner, keys] of Object.entries(ONLY_FOR))
    for (const key of keys)
      if (owner !== mechanism && sasl[key] !== undefined) complain(context, key, `is only for the mechanism ${owner}`);
  if (mechanism === "aws-msk-iam") {
    for (const key of NOT_FOR_AWS)
      if (sasl[key] !== undefined)
        complain(context, key, "is not for aws-msk-iam, which finds credentials as AWS's own tools do");
    if (sasl.profile !== undefined && sasl.roleArn !== undefined)
      complain(
        context,
        "roleArn",
        "cannot be used together with profile. Set AWS_PROFILE to take a role from a profile",
      );
    return sasl;
  }
  if (mechanism === "oauthbearer" && sasl.tokenUrl && new URL(sasl.tokenUrl).username !== "")
    complain(context, "tokenUrl", "has a user name in it: give the client's id and secret as username and password");
  const sources = [sasl.token, sasl.tokenFile, sasl.tokenUrl].filter(Boolean).length;
  if (mechanism === "oauthbearer" && sources === 0 && sasl.tokenFile === "")
    complain(context, "tokenFile", "the file is empty");
  else if (mechanism === "oauthbearer" && sources !== 1)
    complain(context, "mechanism", "oauthbearer needs one of token, tokenFile and tokenUrl");
  else if (
    (mechanism !== "oauthbearer" || sasl.tokenUrl) &&
    (sasl.username === undefined || sasl.password === undefined)
  )
    complain(context, "mechanism", `${mechanism} needs a username, and a password or passwordFile`);
  return sasl;
});
