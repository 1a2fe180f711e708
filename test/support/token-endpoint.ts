import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { onTestFinished } from "vitest";

const part = (fields: object) => Buffer.from(JSON.stringify(fields)).toString("base64url");

/**
 * An OAuth token endpoint that lasts as long as the test, and gives unsecured JWTs. Kafka ends a
 * connection's session with its token, so a longer `jwtSeconds` keeps open connections alive.
 */
export async function startTokenEndpoint(user: string, seconds: number, jwtSeconds = seconds) {
  const endpoint = {
    isDown: false,
    /** Its tokens then name no one, which Kafka refuses. */
    isBroken: false,
    refusals: 0,
    /** How much of the newest token's life has passed. It is expired from 1. */
    age: () => (Date.now() - issuedAtMs) / 1000 / seconds,
  };
  let issuedAtMs = Number.NaN;
  const server = createServer((_, response) => {
    if (endpoint.isDown) {
      endpoint.refusals++;
      response.writeHead(503).end();
      return;
    }
    issuedAtMs = Date.now();
    const claims = {
      sub: endpoint.isBroken ? undefined : user,
      iat: Math.floor(issuedAtMs / 1000) - 5,
      exp: issuedAtMs / 1000 + jwtSeconds,
    };
    response.end(JSON.stringify({ access_token: `${part({ alg: "none" })}.${part(claims)}.`, expires_in: seconds }));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close().closeAllConnections());
  const tokenUrl = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return Object.assign(endpoint, {
    sasl: { mechanism: "oauthbearer", tokenUrl, username: "client", password: "client-secret" },
  });
}
