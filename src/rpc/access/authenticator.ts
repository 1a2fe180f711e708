import { createHash, timingSafeEqual } from "node:crypto";
import { Code, ConnectError } from "@connectrpc/connect";
import { createRemoteJWKSet, errors, type JWTVerifyGetKey, jwtVerify } from "jose";
import type { Logger } from "pino";
import type { AuthSettings } from "../../config/access-schema.js";
import { ANONYMOUS, Caller } from "./caller.js";

const MAX_TOKEN_CHARS = 8192;
const MAX_GRANTS = 1000;
/** Fixed by where the key comes from, and never taken from the token. */
const SECRET_ALGORITHMS = ["HS256"];
const KEY_SET_ALGORITHMS = ["RS256", "PS256", "ES256", "ES384", "EdDSA"];
const KEY_SET = { refreshMs: 300_000, cooldownMs: 1000, timeoutMs: 5000 };

const digest = (text: string): Buffer => createHash("sha256").update(text).digest();
const refusal = (why: string): ConnectError => new ConnectError(why, Code.Unauthenticated);

/** Turns an `authorization` header into a caller. */
export class Authenticator {
  private readonly known: { readonly digest: Buffer; readonly caller: Caller }[] = [];
  private readonly getKey: JWTVerifyGetKey | undefined;

  constructor(
    private readonly settings: AuthSettings | undefined,
    logger: Logger,
  ) {
    const { tokens = [], peerSecret, jwt } = settings ?? {};
    for (const { name, secret, grants } of tokens)
      this.known.push({ digest: digest(secret), caller: new Caller(name, grants) });
    if (peerSecret !== undefined)
      this.known.push({ digest: digest(peerSecret), caller: new Caller("a replica", [], { isPeer: true }) });
    const secret = jwt?.secret === undefined ? undefined : Buffer.from(jwt.secret);
    this.getKey = secret ? () => secret : jwt?.jwksUrl === undefined ? undefined : remoteKeys(jwt.jwksUrl, logger);
  }

  /** Never rejects: a refusal is the result. It gives a promise only for a token that is not one of the file's. */
  authenticate(header: string | undefined): Caller | ConnectError | Promise<Caller | ConnectError> {
    if (this.settings === undefined) return ANONYMOUS;
    const token = /^bearer +(\S.*)$/i.exec(header ?? "")?.[1];
    if (token === undefined) return refusal('this server needs a token, sent as "authorization: Bearer TOKEN"');
    if (token.length > MAX_TOKEN_CHARS) return refusal(`a token can have at most ${MAX_TOKEN_CHARS} characters`);
    // Digests have one length, and all are compared, so the time taken tells nothing.
    const given = digest(token);
    const [match] = this.known.filter((entry) => timingSafeEqual(entry.digest, given));
    return match?.caller ?? this.verify(token);
  }

  private async verify(token: string): Promise<Caller | ConnectError> {
    const jwt = this.settings?.jwt;
    if (jwt === undefined || this.getKey === undefined || token.split(".").length !== 3)
      return refusal("the token is not known");
    try {
      const algorithms = jwt.secret === undefined ? KEY_SET_ALGORITHMS : SECRET_ALGORITHMS;
      const { payload } = await jwtVerify(token, this.getKey, {
        issuer: jwt.issuer,
        audience: jwt.audience,
        algorithms,
        requiredClaims: ["exp"],
      });
      const claim = payload[jwt.grantsClaim];
      const words: unknown[] = typeof claim === "string" ? claim.split(" ") : Array.isArray(claim) ? claim : [];
      const grants = words.filter((word) => typeof word === "string").slice(0, MAX_GRANTS);
      return new Caller(String(payload.sub ?? "a token with no subject").slice(0, 200), grants, {
        expiresAtMs: (payload.exp as number) * 1000,
      });
    } catch (error) {
      if (error instanceof ConnectError) return error;
      if (error instanceof errors.JWTExpired) return refusal("the token has expired");
      if (error instanceof errors.JWTClaimValidationFailed)
        return refusal(`the token's "${error.claim}" claim is missing or wrong`);
      return refusal(
        error instanceof errors.JOSEAlgNotAllowed
          ? "the token's algorithm is not allowed"
          : "the token's signature cannot be verified",
      );
    }
  }
}

/** Keys that have been fetched are kept until a fetch that succeeds replaces them, so an outage of their server locks no one out. */
function remoteKeys(url: string, logger: Logger): JWTVerifyGetKey {
  const keys = createRemoteJWKSet(new URL(url), {
    cacheMaxAge: Infinity,
    cooldownDuration: KEY_SET.cooldownMs,
    timeoutDuration: KEY_SET.timeoutMs,
  });
  const refresh = (): Promise<void> =>
    keys.reload().catch(() => logger.warn("auth.jwt.jwksUrl cannot be read, so the keys at hand stay in use"));
  void refresh();
  setInterval(refresh, KEY_SET.refreshMs).unref();
  return (header, token) =>
    keys(header, token).catch((error: unknown) => {
      if (error instanceof errors.JWKSNoMatchingKey || error instanceof errors.JWKSMultipleMatchingKeys) throw error;
      throw new ConnectError("the token's key is not at hand, and the key server cannot be read", Code.Unavailable);
    });
}
