import { createPrivateKey, X509Certificate } from "node:crypto";
import { createSecureContext } from "node:tls";
import type { z } from "zod";
import { ConfigError } from "../core/config-error.js";
import { nameOfPem, readPem } from "../files/pem-file.js";
import { complain, field } from "./fields.js";

/** A path, or PEM itself. A file is read again when it is used, so that it can be renewed. */
export const certificateField = field((source) => readPem(source, "certificate") && source, "pem");

/** What `read` gives, or undefined after a complaint about `key`. */
export function readFor<T>(context: z.RefinementCtx, key: string, read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    complain(context, key, error.message);
    return undefined;
  }
}

export function checkPair(
  context: z.RefinementCtx,
  given: { cert?: string | undefined; key?: string | undefined; keyPassword?: string | undefined },
): void {
  const { cert, key, keyPassword } = given;
  if (cert === undefined && key === undefined) return;
  if (cert === undefined || key === undefined)
    complain(context, cert === undefined ? "cert" : "key", "is needed too: cert and key go together");
  else
    readFor(context, "key", () =>
      checkIdentity({ cert: readPem(cert, "certificate"), key: readPem(key, "key", keyPassword) }, nameOfPem(cert)),
    );
}

/** Throws a ConfigError for a pair that TLS would refuse later. */
export function checkIdentity(pems: { cert: string; key: string }, name: string): void {
  if (!new X509Certificate(pems.cert).checkPrivateKey(createPrivateKey(pems.key)))
    throw new ConfigError(`is not the key of ${name}`);
  try {
    createSecureContext(pems);
  } catch (error) {
    const { reason = "OpenSSL refuses it" } = error as { reason?: string };
    throw new ConfigError(
      `cannot be used for TLS with ${name}: ${/too (small|weak)/.test(reason) ? "the key or a signature is too weak" : reason}`,
    );
  }
}
