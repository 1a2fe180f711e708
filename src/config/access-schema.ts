import { createPrivateKey, X509Certificate } from "node:crypto";
import { z } from "zod";
import { field, flag, list, oneOf, section } from "./fields.js";
import { secretField, secretFileField } from "./secret-field.js";
import { readSmallFile } from "./small-file.js";
import { decodeText } from "./text-file.js";
import { isLoopback, matching, quote, ValueError } from "./units.js";

// No message in this file quotes a secret.

const MIN_SECRET_CHARS = 8;
/** HS256 can be attacked offline from one token, so its secret must be as long as its hash. */
const MIN_JWT_SECRET_CHARS = 32;
export const GRANT = /^(work|view|admin|publish):([\w.*-]{1,249})$/;

function readFile(path: string): Buffer {
  try {
    return readSmallFile(path);
  } catch (error) {
    throw new ValueError((error as Error).message);
  }
}

function readSecretFile(path: string): string {
  return decodeText(readFile(path))?.trim() ?? "";
}

/** The path of a PEM file. It is read again when it is used, so that it can be renewed. */
function pemFile(what: string, parse: (pem: Buffer) => unknown): z.ZodType<string, string> {
  return field((path) => {
    if (path.includes("-----BEGIN")) throw new ValueError("must be the path of a file, not its contents");
    const pem = readFile(path);
    try {
      parse(pem);
    } catch {
      throw new ValueError(`${path} is not ${what} in PEM`);
    }
    return path;
  });
}

const certificate = pemFile("a certificate", (pem) => new X509Certificate(pem));
const privateKey = pemFile("a private key with no passphrase", createPrivateKey);
const text = field((value) => value);
const secretFile = secretFileField(readSecretFile).transform(({ secret }) => secret);
const url = field((value) => {
  const parsed = URL.canParse(value) ? new URL(value) : undefined;
  if (parsed?.protocol === "https:" || (parsed?.protocol === "http:" && isLoopback(parsed.hostname)))
    return parsed.href;
  throw new ValueError("must be an https URL, or an http one on loopback");
});

function complain(context: z.RefinementCtx, key: string, message: string): typeof z.NEVER {
  context.addIssue({ code: "custom", path: [key], message });
  return z.NEVER;
}

/** A secret is given as `KEY` or, from a file, as `KEYFile`. */
function secretOf(
  context: z.RefinementCtx,
  key: string,
  [inline, fromFile]: (string | undefined)[],
  minChars: number,
): string | undefined {
  if (inline !== undefined && fromFile !== undefined)
    return complain(context, key, `cannot be used together with ${key}File`);
  const secret = inline ?? fromFile;
  return secret !== undefined && secret.length < minChars
    ? complain(context, key, `must be at least ${minChars} characters`)
    : secret;
}

function checkPair(
  context: z.RefinementCtx,
  { cert, key }: { cert?: string | undefined; key?: string | undefined },
): void {
  if ((cert === undefined) !== (key === undefined))
    complain(context, cert === undefined ? "cert" : "key", "is needed too: cert and key go together");
  else if (cert && key && !new X509Certificate(readFile(cert)).checkPrivateKey(createPrivateKey(readFile(key))))
    complain(context, "key", `is not the key of ${cert}`);
}

export const tlsShape = {
  cert: certificate,
  key: privateKey,
  clientCa: certificate.optional(),
  peerCa: certificate.optional(),
};

export const tlsSchema = section(tlsShape).superRefine((tls, context) => checkPair(context, tls));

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
  jwksUrl: url.optional(),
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

export const kafkaTlsShape = { ca: certificate.optional(), cert: certificate.optional(), key: privateKey.optional() };

export const kafkaTlsSchema = z.preprocess(
  (value) =>
    typeof value !== "string"
      ? value
      : ({ true: {}, false: undefined, undefined: value } as Record<string, unknown>)[
          String(flag.safeParse(value).data)
        ],
  section(kafkaTlsShape)
    .superRefine((tls, context) => checkPair(context, tls))
    .optional(),
);

export const saslShape = {
  mechanism: oneOf("plain", "scram-sha-256", "scram-sha-512", "oauthbearer"),
  username: text.optional(),
  password: secretField.optional(),
  passwordFile: secretFile.optional(),
  token: secretField.optional(),
  tokenFile: secretFileField(readSecretFile)
    .transform(({ path, secret }) => secret && path)
    .optional(),
  tokenUrl: url.optional(),
  scope: text.optional(),
};

export const saslSchema = section(saslShape).transform(({ passwordFile, ...sasl }, context) => {
  const password = secretOf(context, "password", [sasl.password, passwordFile], 1);
  const sources = [sasl.token, sasl.tokenFile, sasl.tokenUrl].filter(Boolean).length;
  if (sasl.mechanism === "oauthbearer" && sources !== 1)
    complain(context, "mechanism", "oauthbearer needs one of token, tokenFile and tokenUrl");
  else if (
    (sasl.mechanism !== "oauthbearer" || sasl.tokenUrl) &&
    (sasl.username === undefined || password === undefined)
  ) {
    complain(context, "mechanism", `${sasl.mechanism} needs a username, and a password or passwordFile`);
  }
  return { ...sasl, password };
});
