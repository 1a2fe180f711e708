import type { IncomingHttpHeaders } from "node:http2";
import { isIP } from "node:net";
import { isLoopback } from "../../config/addresses.js";
import type { Config } from "../../config/schema.js";

/**
 * Why a request must be taken to come from another site's page, if it must. A page can send to a
 * local server directly, which shows in Origin, or point its own name at it, which shows in Host.
 */
export function foreignPage(
  headers: IncomingHttpHeaders,
  { auth, listen, allowedHosts = [] }: Config,
): string | undefined {
  const authority = String(headers[":authority"] ?? headers.host ?? "").toLowerCase();
  const hostOf = (text: string): string => text.replace(/:\d+$/, "").replace(/^\[|\]$/g, "");
  const { origin } = headers;
  if (origin !== undefined) {
    const from = origin.toLowerCase().replace(/^https?:\/\//, "");
    if (from !== authority && !allowedHosts.includes(hostOf(from)))
      return "requests from other sites' pages are refused";
  }
  // A rebound page has no token. Without auth, only the name gives it away.
  const host = hostOf(authority);
  if (
    auth !== undefined ||
    isIP(host) !== 0 ||
    !host.includes(".") ||
    host.endsWith(".localhost") ||
    allowedHosts.includes(host)
  )
    return undefined;
  const isBrowser = origin !== undefined || /^Mozilla\//.test(headers["user-agent"] ?? "");
  const isGrpc = /^application\/grpc(\+|$)/.test(headers["content-type"] ?? "");
  return isBrowser || (isLoopback(listen.host) && !isGrpc) ? "this host name is not one of allowedHosts" : undefined;
}
