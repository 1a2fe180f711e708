const CAUSES: readonly (readonly [RegExp, string])[] = [
  [/ALTNAME/, "its certificate is for another host name"],
  [/^CERT_HAS_EXPIRED/, "its certificate has expired"],
  [/NOT_YET_VALID/, "its certificate is not valid yet, by this machine's clock"],
  [/SELF_SIGNED|UNABLE_TO_(GET_ISSUER|VERIFY)|CERT_UNTRUSTED/, "its certificate is from a CA that is not trusted here"],
  [/CERTIFICATE_REQUIRED/, "it wants a client certificate"],
  [/ALERT_.*(CERTIFICATE|UNKNOWN_CA)/, "it wants a client certificate, or refuses this one"],
  [/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/, "that port does not speak TLS"],
  [/PROTOCOL_VERSION|UNSUPPORTED_PROTOCOL/, "it has no version of TLS in common with this server"],
  [/HANDSHAKE_FAILURE/, "it wants a client certificate, or has no cipher in common with this server"],
];

/** Why TLS with a broker failed, from the code of Node's error. Undefined if the error is not about TLS. */
export function tlsFailure(code: string): string | undefined {
  if (!/CERT|ERR_SSL|ERR_TLS|_VERIFY_/.test(code)) return undefined;
  return CAUSES.find(([pattern]) => pattern.test(code))?.[1] ?? `the handshake ended with ${code}`;
}
