import { decodeJwt } from "jose";
import { LogError } from "../log/log-error.js";
import type { Sasl } from "./credentials.js";
import { tlsFailure } from "./tls-failure.js";

const REQUEST_TIMEOUT_MS = 5000;
const MAX_ANSWER_BYTES = 1024 * 1024;

/** OAuth's client credentials grant. */
export async function requestToken(
  url: string,
  { username = "", password = "", scope, urlEncode = true }: Sasl,
): Promise<{ token: string; lifeMs: number | undefined }> {
  const basic = Buffer.from([username, password].map(urlEncode ? encodeURIComponent : String).join(":")).toString(
    "base64",
  );
  const response = await fetch(url, {
    method: "POST",
    headers: { authorization: `Basic ${basic}` },
    body: new URLSearchParams({ grant_type: "client_credentials", ...(scope && { scope }) }),
    redirect: "error",
    signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS),
  }).catch(({ cause }: { cause?: { code?: unknown } }) => {
    const why = tlsFailure(String(cause?.code));
    const advice = why?.includes("CA") ? ". NODE_EXTRA_CA_CERTS names a file of more CAs" : "";
    throw new LogError("unreachable", `kafka.sasl.tokenUrl cannot be reached${why ? `, as ${why}${advice}` : ""}`);
  });
  const { status } = response;
  const { access_token: token, expires_in: seconds } = await readJson(response).catch(() => ({}) as TokenAnswer);
  if (!response.ok || typeof token !== "string" || token === "") {
    const passes = status >= 500 || status === 408 || status === 429;
    throw new LogError(passes ? "unreachable" : "denied", `kafka.sasl.tokenUrl gave no token (HTTP ${status})`);
  }
  // An endpoint that caches its tokens may repeat the life that one had when it was new.
  const lives = [Number(seconds) * 1000, lifeOfJwt(token)].filter((lifeMs) => lifeMs > 0);
  return { token, lifeMs: lives.length === 0 ? undefined : Math.min(...lives) };
}

interface TokenAnswer {
  readonly access_token?: unknown;
  readonly expires_in?: unknown;
}

async function readJson({ body }: Response): Promise<TokenAnswer> {
  const chunks: Uint8Array[] = [];
  let bytes = 0;
  for await (const chunk of (body ?? []) as AsyncIterable<Uint8Array>) {
    bytes += chunk.length;
    if (bytes > MAX_ANSWER_BYTES) return {};
    chunks.push(chunk);
  }
  return (JSON.parse(Buffer.concat(chunks).toString()) as TokenAnswer | null) ?? {};
}

function lifeOfJwt(token: string): number {
  try {
    return Number(decodeJwt(token).exp) * 1000 - Date.now();
  } catch {
    return Number.NaN;
  }
}
