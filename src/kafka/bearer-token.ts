import { readFileSync } from "node:fs";
import { decodeJwt } from "jose";
import { type Backoff, backoffMs } from "../core/policy.js";
import { asLogError, LogError } from "../log/log-error.js";
import type { Sasl } from "./credentials.js";

const REQUEST_TIMEOUT_MS = 5000;
const MAX_ANSWER_BYTES = 1024 * 1024;
/** A token that does not say when it expires is renewed this often, and kept until there is another. */
const UNKNOWN_LIFE_RENEWAL_MS = 30_000;
const MAX_RENEWAL_MS = 24 * 3_600_000;
/** The endpoint is not asked more often than this, however many connections want a token. */
const MIN_INTERVAL_MS = 500;
const BACKOFF: Backoff = { initialMs: MIN_INTERVAL_MS, maxMs: 10_000, multiplier: 2 };

const endpoints = new WeakMap<Sasl, TokenEndpoint>();
const lastRead = new WeakMap<Sasl, string>();

/** The token for a new connection. Fails with a LogError. */
export async function bearerToken(sasl: Sasl): Promise<string> {
  if (sasl.tokenUrl === undefined) return sasl.token ?? readTokenFile(sasl);
  const endpoint = endpoints.get(sasl) ?? new TokenEndpoint(sasl.tokenUrl, sasl);
  endpoints.set(sasl, endpoint);
  return endpoint.token();
}

export function noteSignIn(sasl: Sasl, accepted: boolean): void {
  endpoints.get(sasl)?.noteSignIn(accepted);
}

export function stopRenewing(sasl: Sasl): void {
  endpoints.get(sasl)?.stop();
}

/** A file that is being replaced can be empty or absent for a moment. The token that it had then stands. */
function readTokenFile(sasl: Sasl): string {
  let why = "it is empty";
  try {
    const token = readFileSync(sasl.tokenFile ?? "", "utf8").trim();
    if (token !== "") lastRead.set(sasl, token);
  } catch (error) {
    why = (error as NodeJS.ErrnoException).code ?? "it cannot be read";
  }
  const token = lastRead.get(sasl);
  if (token === undefined) throw new LogError("denied", `kafka.sasl.tokenFile gave no token: ${why}`);
  return token;
}

/** Renews a token from half its life on, in the background. Until that works, the old one is used up to its expiry. */
class TokenEndpoint {
  private current: { readonly token: string; readonly expiresAtMs: number } | undefined;
  private attempt: Promise<string | LogError> | undefined;
  private nextAttemptAtMs = -Infinity;
  private failures = 0;
  private refusals = 0;
  private heedRefusalAtMs = -Infinity;
  private timer: NodeJS.Timeout | undefined;
  private stopped = false;

  constructor(
    private readonly url: string,
    private readonly sasl: Sasl,
  ) {}

  async token(): Promise<string> {
    if (this.current !== undefined && performance.now() < this.current.expiresAtMs) return this.current.token;
    const token = await this.renew();
    if (token instanceof LogError) throw token;
    return token;
  }

  /** Kafka refuses a token that has not expired after the issuer changes its keys, so another is worth asking for. */
  noteSignIn(accepted: boolean): void {
    if (accepted) this.refusals = 0;
    if (accepted || performance.now() < this.heedRefusalAtMs) return;
    this.heedRefusalAtMs = performance.now() + backoffMs(BACKOFF, ++this.refusals, Math.random);
    void this.renew();
  }

  private renew(): Promise<string | LogError> {
    if (this.attempt === undefined || performance.now() >= this.nextAttemptAtMs) this.attempt = this.request();
    return this.attempt;
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
  }

  private async request(): Promise<string | LogError> {
    const askedAtMs = performance.now();
    this.nextAttemptAtMs = Infinity;
    const answer = await requestToken(this.url, this.sasl).catch(asLogError);
    this.nextAttemptAtMs = performance.now() + MIN_INTERVAL_MS;
    if (answer instanceof LogError) {
      this.renewAfter(backoffMs(BACKOFF, ++this.failures, Math.random));
      return answer;
    }
    const { token, lifeMs } = answer;
    this.failures = 0;
    this.current = { token, expiresAtMs: askedAtMs + (lifeMs ?? Infinity) };
    this.renewAfter(lifeMs === undefined ? UNKNOWN_LIFE_RENEWAL_MS : lifeMs / 2);
    return token;
  }

  private renewAfter(delayMs: number): void {
    clearTimeout(this.timer);
    if (this.stopped) return;
    const due = (): void => {
      if (this.nextAttemptAtMs !== Infinity) this.attempt = this.request();
    };
    this.timer = setTimeout(due, Math.min(MAX_RENEWAL_MS, Math.max(MIN_INTERVAL_MS, delayMs))).unref();
  }
}

/** OAuth's client credentials grant. */
async function requestToken(
  url: string,
  { username = "", password = "", scope }: Sasl,
): Promise<{ token: string; lifeMs: number | undefined }> {
  const basic = Buffer.from(`${encodeURIComponent(username)}:${encodeURIComponent(password)}`).toString("base64");
  const response = await fetch(url, {
    method: "POST",
    headers: { authorization: `Basic ${basic}` },
    body: new URLSearchParams({ grant_type: "client_credentials", ...(scope && { scope }) }),
    redirect: "error",
    signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS),
  }).catch(() => {
    throw new LogError("unreachable", "kafka.sasl.tokenUrl cannot be reached");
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
