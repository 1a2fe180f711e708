import { z } from "zod";
import { readPem } from "../files/pem-file.js";
import { urlField } from "./addresses.js";
import { complain, field, list, section } from "./fields.js";
import { certificateField, checkPair } from "./pem-fields.js";
import { secretField, secretFile, secretOf } from "./secret-field.js";
import { matching, quote, ValueError } from "./units.js";

// Who may call this server. No message in this file quotes a secret.

const MIN_SECRET_CHARS = 8;
/** HS256 can be attacked offline from one token, so its secret must be as long as its hash. */
const MIN_JWT_SECRET_CHARS = 32;
export const GRANT = /^(work|view|admin|publish):([\w.*-]{1,249})$/;

const text = field((value) => value);

export const tlsShape = {
  cert: certificateField,
  key: field((source) => readPem(source, "key") && source, "key"),
  clientCa: certificateField.optional(),
  peerCa: certificateField.optional(),
};

export const tlsSchema = section(tlsShape).transform((tls, context) => {
  checkPair(context, tls);
  return tls;
});

export const tokenShape = {
  name: field(matching(/^\P{Cc}{1,100}$/u, "a name of up to 100 printable characters")),
  secret: secretField.optional(),
  secretFile: secretFile.optional(),
  grants: list(
    field((grant) => {
      if (!GRANT.test(grant))
        throw new ValueError(
          `${quote(grant)} is not a grant, such as work:orders, view:*, admin:orders or publish:emails.*`,
        );
      return grant;
    }),
    1000,
  ),
};

const token = section(tokenShape).transform(({ name, grants, ...given }, context) => {
  const secret =
    secretOf(context, "secret", [given.secret, given.secretFile], MIN_SECRET_CHARS) ??
    complain(context, "secret", "is needed, or else secretFile");
  return { name, grants, secret };
});

export const jwtShape = {
  jwksUrl: urlField.optional(),
  secret: secretField.optional(),
  secretFile: secretFile.optional(),
  issuer: text,
  audience: text,
  grantsClaim: text.prefault("scope"),
};

const jwt = section(jwtShape).transform(({ secret: inline, secretFile: fromFile, ...rest }, context) => {
  const secret = secretOf(context, "secret", [inline, fromFile], MIN_JWT_SECRET_CHARS);
  if ((secret === undefined) === (rest.jwksUrl === undefined))
    complain(context, "jwksUrl", "or else secret is needed, and not both");
  return { ...rest, secret };
});

export const authShape = {
  tokens: z.array(token, { error: "must be a list" }).max(1000, "must have at most 1000 items").default([]),
  jwt: jwt.optional(),
  peerSecret: secretField.optional(),
  peerSecretFile: secretFile.optional(),
};

export const authSchema = section(authShape).transform(({ tokens, jwt: jwtSettings, ...given }, context) => {
  const peerSecret = secretOf(context, "peerSecret", [given.peerSecret, given.peerSecretFile], MIN_SECRET_CHARS);
  const secrets = [...tokens.map(({ secret }) => secret), ...(peerSecret === undefined ? [] : [peerSecret])];
  if (tokens.length === 0 && jwtSettings === undefined)
    complain(context, "tokens", "or jwt is needed, or no one could call");
  if (new Set(secrets).size < secrets.length)
    complain(context, "tokens", "must each have a secret of their own, and none that is the peerSecret");
  return { tokens, jwt: jwtSettings, peerSecret };
});

export type AuthSettings = z.output<typeof authSchema>;
export type TlsSettings = z.output<typeof tlsSchema>;
