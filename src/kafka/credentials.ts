import { readFileSync } from "node:fs";
import type { ConnectionOptions } from "node:tls";

export interface KafkaTls {
  /** Paths of PEM files. */
  readonly ca?: string | undefined;
  readonly cert?: string | undefined;
  readonly key?: string | undefined;
}

export interface Sasl {
  readonly mechanism: "plain" | "scram-sha-256" | "scram-sha-512" | "oauthbearer";
  /** With `tokenUrl`, these are the OAuth client's id and secret. */
  readonly username?: string | undefined;
  readonly password?: string | undefined;
  readonly token?: string | undefined;
  readonly tokenFile?: string | undefined;
  readonly tokenUrl?: string | undefined;
  readonly scope?: string | undefined;
}

const TOKEN_TIMEOUT_MS = 5000;
const DEFAULT_TOKEN_SECONDS = 60;
const tokens = new WeakMap<Sasl, { readonly value: Promise<string>; renewAtMs: number }>();

/** Read for each connection, so that renewed files are picked up. */
export function tlsOptions({ ca, cert, key }: KafkaTls): ConnectionOptions {
  const read = (path: string | undefined): Buffer | undefined => (path === undefined ? undefined : readFileSync(path));
  return { ca: read(ca), cert: read(cert), key: read(key) };
}

/** As kafkajs takes them. It writes into this object, so each connection gets its own. */
export function saslOptions(sasl: Sasl): Record<string, unknown> {
  const { mechanism, username, password } = sasl;
  return { mechanism, username, password, oauthBearerProvider: async () => ({ value: await bearerToken(sasl) }) };
}

function bearerToken(sasl: Sasl): string | Promise<string> {
  if (sasl.tokenUrl === undefined) return sasl.token ?? readFileSync(sasl.tokenFile ?? "", "utf8").trim();
  const cached = tokens.get(sasl);
  if (cached !== undefined && performance.now() < cached.renewAtMs) return cached.value;
  const value = requestToken(sasl.tokenUrl, sasl).then(({ token, seconds }) => {
    entry.renewAtMs = performance.now() + seconds * 500;
    return token;
  });
  const entry = { value, renewAtMs: performance.now() + TOKEN_TIMEOUT_MS };
  tokens.set(sasl, entry);
  return value;
}

/** OAuth's client credentials grant. */
async function requestToken(
  url: string,
  { username = "", password = "", scope }: Sasl,
): Promise<{ token: string; seconds: number }> {
  const basic = Buffer.from(`${encodeURIComponent(username)}:${encodeURIComponent(password)}`).toString("base64");
  const response = await fetch(url, {
    method: "POST",
    headers: { authorization: `Basic ${basic}` },
    body: new URLSearchParams({ grant_type: "client_credentials", ...(scope && { scope }) }),
    redirect: "error",
    signal: AbortSignal.timeout(TOKEN_TIMEOUT_MS),
  }).catch(() => {
    throw new Error("kafka.sasl.tokenUrl cannot be reached");
  });
  const body = (await response.json().catch(() => undefined)) as
    | { access_token?: unknown; expires_in?: unknown }
    | undefined;
  if (!response.ok || typeof body?.access_token !== "string")
    throw new Error(`kafka.sasl.tokenUrl gave no token (HTTP ${response.status})`);
  return { token: body.access_token, seconds: Number(body.expires_in) || DEFAULT_TOKEN_SECONDS };
}
