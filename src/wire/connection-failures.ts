import type { PeerCertificate } from "node:tls";
import { ConnectError, type Interceptor } from "@connectrpc/connect";
import { SERVER_HEADER } from "./refusal.js";

// The one place where Node's and OpenSSL's words for a failed connection become ours. The same sentences serve the
// commands and the library, so each names both the flag and the option.

const MAX_NAMES_CHARS = 200;
const KAFKA_PORTS = /^[123]?909[2-8]$/;
const UNKNOWN_CA =
  /^(SELF_SIGNED_CERT_IN_CHAIN|DEPTH_ZERO_SELF_SIGNED_CERT|UNABLE_TO_VERIFY_LEAF_SIGNATURE|UNABLE_TO_GET_ISSUER_CERT(_LOCALLY)?|CERT_SIGNATURE_FAILURE)$/;
const CLIENT_PAIR = "--cert and --tls-key (in code, tls.cert and tls.key)";
const NO_HTTP2 =
  "what listens there does not speak HTTP/2, so it is another kind of server or a proxy for HTTP/1.1 only. Check the address";

/** Session's words for a connection that ended with no error. */
export const CLOSED = "the connection was closed";

export interface Target {
  readonly url: URL;
  /** A replica has none of a client's flags, so advice about them would mislead its operator. */
  readonly role: "client" | "replica";
  readonly tls: { readonly ca?: unknown; readonly cert?: unknown; readonly key?: unknown };
}

interface NodeError {
  readonly code?: unknown;
  readonly cert?: Partial<PeerCertificate>;
}

const explained = new WeakSet<ConnectError>();

/** Whether the error is about the way to the server, and already says what to do. */
export function isExplained(error: ConnectError): boolean {
  return explained.has(error);
}

/** Changes only an error's message. Its code decides whether a worker tries again or tries HTTP/1.1, so that stays. */
export function explainingFailures(target: Target): Interceptor {
  let hasBeenReached = false;
  return (next) => async (request) => {
    try {
      const response = await next(request);
      hasBeenReached = true;
      return response;
    } catch (thrown) {
      const error = ConnectError.from(thrown);
      if (error.metadata.has(SERVER_HEADER)) {
        hasBeenReached = true;
        throw thrown;
      }
      const sentence = explainProxy(error) ?? explainWay(error, target, hasBeenReached);
      if (sentence === undefined) throw thrown;
      const clear = new ConnectError(sentence, error.code, error.metadata, undefined, error.cause);
      explained.add(clear);
      throw clear;
    }
  };
}

function explainWay(error: ConnectError, target: Target, hasBeenReached: boolean): string | undefined {
  if (target.role === "replica") return undefined;
  // Once a server has answered, its address is right, and a connection that closes is an outage.
  return explainTls(error, target) ?? (hasBeenReached ? undefined : explainAddress(error, target));
}

function causeOf({ cause }: ConnectError): NodeError {
  return typeof cause === "object" && cause !== null ? cause : {};
}

/** A bare "HTTP 404" would send its reader looking for a fault in the server. */
function explainProxy({ rawMessage }: ConnectError): string | undefined {
  return /^HTTP \d+$/.test(rawMessage) ? `${rawMessage}, probably from a proxy and not from Sublet` : undefined;
}

function explainTls(error: ConnectError, target: Target): string | undefined {
  const { url, tls } = target;
  if (url.protocol !== "https:") return undefined;
  const { code, cert } = causeOf(error);
  if (UNKNOWN_CA.test(String(code))) return explainUnknownCa(tls.ca);
  if (code === "CERT_HAS_EXPIRED")
    return "the server's certificate, or that of its CA, has expired. Renew it, or correct this machine's clock";
  if (code === "CERT_NOT_YET_VALID")
    return "the server's certificate is not valid yet. Check this machine's clock and that of its issuer";
  if (code === "ERR_TLS_CERT_ALTNAME_INVALID") {
    const names = cert?.subjectaltname?.replace(/DNS:|IP Address:/g, "") ?? String(cert?.subject?.CN ?? "no name");
    return `the server's certificate is for ${JSON.stringify(names.slice(0, MAX_NAMES_CHARS))}, not for ${url.hostname}. Connect by a name that it has, or add this one to it`;
  }
  if (code === "ERR_OSSL_X509_KEY_VALUES_MISMATCH")
    return `the client's key does not belong to its certificate. Check ${CLIENT_PAIR}`;
  if (String(code).startsWith("ERR_OSSL_"))
    return `the client's certificate or key cannot be read. ${CLIENT_PAIR} take PEM in UTF-8, with no passphrase`;
  // Over HTTP/1.1 many of these have one code, and differ only in their text.
  const reason = /:SSL routines:[^:]*:([^:]+):/.exec(error.rawMessage)?.[1];
  return reason === undefined ? undefined : explainHandshake(reason, target);
}

function explainUnknownCa(ca: unknown): string {
  const how = "--ca or SUBLET_CA (in code, tls.ca)";
  if (!ca)
    return `the server's certificate comes from a CA that is not trusted here. Give that CA's certificate with ${how}`;
  return String(ca).includes("-----BEGIN")
    ? `the server's certificate does not come from the CA that was given. Check ${how}, and that the server sends its whole chain`
    : "the CA that was given is not PEM in UTF-8, so no certificate is trusted. For a DER file, `openssl x509 -inform DER -in FILE` prints the PEM";
}

function explainHandshake(reason: string, { url, tls }: Target): string {
  if (/wrong version number|packet length too long|record layer failure/.test(reason))
    return `this port does not use TLS. Write the server as http://${url.host}`;
  if (reason.includes("no application protocol")) return NO_HTTP2;
  if (/protocol version|unsupported protocol/.test(reason))
    return "the server and this client have no version of TLS in common";
  if (/alert .*(certificate|unknown ca)/.test(reason))
    return hasPair(tls)
      ? `the server refused the client's certificate. It may have expired, or come from a CA that the server does not trust`
      : `the server asks for a client certificate. Give one with ${CLIENT_PAIR}`;
  if (reason.includes("handshake failure") && !hasPair(tls))
    return `the server broke off the TLS handshake, as it does if it needs a client certificate. Give one with ${CLIENT_PAIR}`;
  return `the TLS connection failed (${reason})`;
}

function hasPair({ cert, key }: Target["tls"]): boolean {
  return Boolean(cert && key);
}

function explainAddress(error: ConnectError, { url, tls }: Target): string | undefined {
  const { code } = causeOf(error);
  const isPlain = url.protocol === "http:";
  if (code === "ECONNREFUSED" && url.port === "")
    return `nothing listens on port ${isPlain ? 80 : 443} (ECONNREFUSED). Sublet's usual port is 7468, as in ${url.origin}:7468`;
  if (code === "ERR_HTTP2_ERROR") return NO_HTTP2;
  if (String(code).startsWith("HPE_") || error.rawMessage.startsWith("unsupported content type"))
    return `what answers there is not Sublet. Check the address${url.pathname === "/" ? "" : ", which needs a path only behind a proxy"}`;
  if (code !== "ECONNRESET" && code !== "EPIPE" && error.rawMessage !== CLOSED) return undefined;
  // Neither a TLS port nor Kafka says why it hangs up, so the likely causes are all that can be told.
  const closed = "the connection was closed with no answer";
  if (KAFKA_PORTS.test(url.port))
    return `${closed}. Port ${url.port} is usually Kafka's: give the address of the Sublet server, whose usual port is 7468`;
  if (isPlain)
    return `${closed}. If the server uses TLS, write it as https://${url.host}. If not, check that this is Sublet's port and not Kafka's`;
  if (error.rawMessage.includes("before secure TLS connection"))
    return `${closed}, before TLS had started. Check that this is Sublet's port and not Kafka's, and that it uses TLS`;
  return hasPair(tls)
    ? `${closed}. The server may have refused the client's certificate, because it has expired or comes from a CA that the server does not trust`
    : `${closed}. If the server needs a client certificate, give one with ${CLIENT_PAIR}`;
}
