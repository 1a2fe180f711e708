import { internal } from "./internals.js";

interface Exchange {
  saslAuthenticate(step: { request: unknown; response: object }): Promise<Buffer>;
}

const SIZE_BYTES = 4;
const buildRequest = internal<
  (sasl: object, token: { value: string; extensions: object | undefined }) => Promise<unknown>
>("protocol/sasl/oauthBearer/request");

/**
 * Signs in with a token, as a kafkajs `authenticationProvider`. Kafka refuses a token with no error code, in a
 * challenge that says why. kafkajs's own provider does not read it, and reports success.
 */
export function oauthBearer(
  token: () => string,
  extensions?: Readonly<Record<string, string>>,
): (exchange: Exchange) => { authenticate(): Promise<void> } {
  const same = async (bytes: Buffer): Promise<Buffer> => bytes;
  return ({ saslAuthenticate }) => ({
    async authenticate() {
      const request = await buildRequest({}, { value: token(), extensions });
      const challenge = (await saslAuthenticate({ request, response: { decode: same, parse: same } })).subarray(
        SIZE_BYTES,
      );
      if (challenge.length > 0) throw Object.assign(new Error(challenge.toString()), { name: "SASLChallenge" });
    },
  });
}
