import { readFileSync } from "node:fs";
import { type Backoff, backoffMs } from "../core/policy.js";
import { decodeAnyText } from "../files/text-file.js";
import { asLogError, LogError } from "../log/log-error.js";
import { signForMsk } from "./aws-signer.js";
import type { Sasl } from "./credentials.js";
import { requestToken } from "./oauth-token.js";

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
  const { tokenUrl } = sasl;
  if (tokenUrl === undefined && sasl.mechanism !== "aws-msk-iam") return sasl.token ?? readTokenFile(sasl);
  const endpoint =
    endpoints.get(sasl) ?? new TokenEndpoint(() => (tokenUrl ? requestToken(tokenUrl, sasl) : signForMsk(sasl)));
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
    const token = decodeAnyText(readFileSync(sasl.tokenFile ?? "")).trim();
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

  constructor(private readonly ask: () => Promise<{ token: string; lifeMs: number | undefined }>) {}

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
    const answer = await this.ask().catch(asLogError);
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
