import type { PeerCertificate } from "node:tls";
import type { KafkaTls } from "../../kafka/credentials.js";
import type { Greeting, Unanswered } from "../../kafka/greeting.js";
import { type About, type Fault, type Finding, findingsOf } from "../finding.js";
import { hostNames, rootIssuer, validityOf } from "./certificates.js";
import { replaceOwnCertificate, trustCa } from "./store-cures.js";

const { ok, warning, problem } = findingsOf("tls");

const UNKNOWN_CA = /SELF_SIGNED|UNABLE_TO_(GET_ISSUER|VERIFY_LEAF)|CERT_UNTRUSTED|CERT_SIGNATURE_FAILURE/;
const OUT_OF_DATE = /^CERT_(HAS_EXPIRED|NOT_YET_VALID)$/;
const REFUSES_OUR_CERTIFICATE = /ALERT_.*(CERTIFICATE|UNKNOWN_CA)/;
const NO_COMMON_VERSION = /PROTOCOL_VERSION|UNSUPPORTED_PROTOCOL/;
const CLOSED = /^(closed|ECONNRESET|EPIPE)$/;

/** Whether the other side has shown that it speaks TLS. */
export function spokeTls(greeting: Greeting): boolean {
  return greeting.certificate !== undefined || (greeting.kind === "unanswered" && greeting.cause.includes("_ALERT_"));
}

export function tlsMissing(about: About): Fault {
  return problem(
    about,
    "The port wants TLS, and the settings have none.",
    "Set kafka.tls: true, or set kafka.tls.ca if the brokers' CA is a private one.",
  );
}

export function tlsUnwanted(about: About): Fault {
  return problem(
    about,
    "The settings ask for TLS, and this port is Kafka without it.",
    "Give kafka.brokers the port of the broker's TLS listener. Or take kafka.tls out, if the network is trusted.",
  );
}

/** `certificate` is the broker's, read without trusting it. Undefined if TLS does not explain the failure. */
export function tlsFault(
  about: About,
  { stage, cause }: Unanswered,
  certificate: PeerCertificate | undefined,
  settings: KafkaTls,
  hasOwnCertificate: boolean,
): Fault | undefined {
  const showing = (describe: (certificate: PeerCertificate) => string): About => ({
    ...about,
    detail: certificate ? describe(certificate) : cause,
  });
  if (UNKNOWN_CA.test(cause))
    return problem(
      showing((shown) => `issued by ${rootIssuer(shown)}`),
      "The broker's certificate comes from a CA that is not trusted here.",
      ...trustCa(settings),
    );
  if (cause === "ERR_TLS_CERT_ALTNAME_INVALID")
    return problem(
      showing((shown) => `it is for ${hostNames(shown)}`),
      "The broker's certificate is for another host name.",
      "Use one of its names in kafka.brokers and in the broker's advertised.listeners, or issue a certificate that has this one.",
    );
  if (OUT_OF_DATE.test(cause))
    return problem(
      showing((shown) => validityOf(shown).text),
      "The broker's certificate is not valid today.",
      "Renew it, or correct this machine's clock.",
    );
  const detailed = { ...about, detail: cause };
  if (settings.minVersion === "TLSv1.3" && NO_COMMON_VERSION.test(cause))
    return problem(
      detailed,
      "The settings ask for TLS 1.3, and the broker does not offer it.",
      "Set kafka.tls.minVersion: TLSv1.2, or add TLSv1.3 to the broker's ssl.enabled.protocols.",
    );
  // Under TLS 1.3 the refusal comes after the handshake, and a reset can overtake the alert that explains it.
  const isGuess = (stage === "request" && CLOSED.test(cause)) || cause.endsWith("ALERT_HANDSHAKE_FAILURE");
  if (isGuess || REFUSES_OUR_CERTIFICATE.test(cause)) {
    const opening = isGuess ? "The broker ended the TLS session, as it does when it" : "The broker";
    return hasOwnCertificate
      ? problem(detailed, `${opening} refuses the client certificate.`, ...replaceOwnCertificate(settings))
      : problem(
          detailed,
          `${opening} wants a client certificate.`,
          "Set kafka.tls.cert and kafka.tls.key, or kafka.tls.keystore.",
        );
  }
  if (stage === "handshake" && (certificate !== undefined || cause.includes("_ALERT_")))
    return problem(
      detailed,
      "The TLS handshake failed.",
      "Let the broker offer TLS 1.2 or 1.3 in ssl.enabled.protocols, with a certificate that is meant for a server. Its log has its side of the failure.",
    );
  return undefined;
}

export function trustedCertificate(about: About, certificate: PeerCertificate): Finding {
  const { state, text: detail } = validityOf(certificate);
  return state === "valid"
    ? ok({ ...about, detail }, "TLS works, and the settings accept the broker's certificate.")
    : warning(
        { ...about, detail },
        "The broker's certificate is near its end, after which Sublet cannot connect.",
        "Renew it.",
      );
}

export function judgeOwnCertificate(certificate: PeerCertificate): Finding {
  const { state, text: detail } = validityOf(certificate);
  const about = { subject: "kafka.tls", detail };
  const cure = "Renew it. Sublet reads the new file for its next connection.";
  if (state === "valid") return ok(about, "The client certificate is in date.");
  return state === "expiring"
    ? warning(about, "The client certificate is near its end.", cure)
    : problem(about, "The client certificate is not valid today.", cure);
}
