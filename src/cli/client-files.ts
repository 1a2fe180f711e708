import { createPrivateKey, X509Certificate } from "node:crypto";
import { statSync } from "node:fs";
import { ConfigError } from "../core/config-error.js";
import { isPemText, nameOfPem, readPem } from "../files/pem-file.js";
import { readSmallFile } from "../files/small-file.js";
import { decodeAnyText } from "../files/text-file.js";
import { CommandError } from "./terminal.js";

// The files that a command's flags name, in whichever form they were saved.

interface TlsParts {
  readonly ca?: string | undefined;
  readonly cert?: string | undefined;
  readonly key?: string | undefined;
}

/** The file is read anew for each call, since a token may be renewed. It must be there from the start. */
export function tokenReader(path: string): () => string {
  const first = readSmallFile(path);
  // A pipe, such as the shell's <(…), can be read only once.
  const isPipe = statSync(path).isFIFO();
  return () => {
    const token = decodeAnyText(isPipe ? first : readSmallFile(path)).trim();
    if (token === "") throw new CommandError(`the token file ${path} is empty`);
    if (token.includes("\n"))
      throw new CommandError(`the token file ${path} has several lines, and must have only one`);
    return token;
  };
}

/** From paths to PEM. What a plain connection does not use need only exist. */
export function readTls(paths: TlsParts, isUsed: boolean): TlsParts {
  if (!isUsed) {
    for (const path of [paths.ca, paths.cert, paths.key])
      if (path !== undefined && !isPemText(path)) readSmallFile(path);
    return {};
  }
  const ca = paths.ca === undefined ? undefined : readPem(paths.ca, "certificate");
  if (paths.cert === undefined) return { ca };
  const cert = readPem(paths.cert, "certificate");
  const key = paths.key === undefined ? keyBeside(paths.cert) : readPem(paths.key, "key");
  if (key !== undefined && !new X509Certificate(cert).checkPrivateKey(createPrivateKey(key)))
    throw new CommandError(
      `the key in ${nameOfPem(paths.key ?? paths.cert)} does not belong to the certificate in ${nameOfPem(paths.cert)}`,
    );
  return { ca, cert, key };
}

/** One file often holds both. If it does not, a server that asks for no certificate can still be reached. */
function keyBeside(certPath: string): string | undefined {
  try {
    return readPem(certPath, "key");
  } catch (error) {
    if (error instanceof ConfigError) return undefined;
    throw error;
  }
}
