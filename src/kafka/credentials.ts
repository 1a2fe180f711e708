import type { ConnectionOptions } from "node:tls";
import { readKeyStore, readTrustStore } from "../files/key-store.js";
import { readPem } from "../files/pem-file.js";

export interface KafkaTls {
  /** Each of these is a path, or PEM itself. */
  readonly ca?: string | undefined;
  readonly cert?: string | undefined;
  readonly key?: string | undefined;
  readonly truststore?: string | undefined;
  readonly keystore?: string | undefined;
  readonly keyPassword?: string | undefined;
  readonly truststorePassword?: string | undefined;
  readonly keystorePassword?: string | undefined;
  readonly verifyHostname?: boolean | undefined;
  readonly minVersion?: "TLSv1.2" | "TLSv1.3" | undefined;
}

export interface Sasl {
  readonly mechanism: "plain" | "scram-sha-256" | "scram-sha-512" | "oauthbearer" | "aws-msk-iam";
  /** With `tokenUrl`, these are the OAuth client's id and secret. */
  readonly username?: string | undefined;
  readonly password?: string | undefined;
  readonly token?: string | undefined;
  readonly tokenFile?: string | undefined;
  readonly tokenUrl?: string | undefined;
  readonly scope?: string | undefined;
  /** Whether the client's id and secret are URL-encoded for `tokenUrl`. They are unless this is false. */
  readonly urlEncode?: boolean | undefined;
  readonly extensions?: Readonly<Record<string, string>> | undefined;
  /** For `aws-msk-iam`. */
  readonly region?: string | undefined;
  readonly profile?: string | undefined;
  readonly roleArn?: string | undefined;
  readonly roleSessionName?: string | undefined;
}

/** The mechanism as Kafka knows it. MSK takes AWS's signature as an OAuth token. */
export function wireMechanism({ mechanism }: Sasl): Exclude<Sasl["mechanism"], "aws-msk-iam"> {
  return mechanism === "aws-msk-iam" ? "oauthbearer" : mechanism;
}

/** Read for each connection, so that renewed files are picked up. Throws a ConfigError. */
export function tlsOptions(tls: KafkaTls): ConnectionOptions {
  const { ca, cert, key, truststore, keystore, keyPassword, minVersion } = tls;
  return {
    ...(ca && { ca: readPem(ca, "certificate") }),
    // Java trusts whatever a trust store holds, also an intermediate CA or the broker's own certificate.
    ...(truststore && { ca: readTrustStore(truststore, tls.truststorePassword), allowPartialTrustChain: true }),
    ...(cert && key && { cert: readPem(cert, "certificate"), key: readPem(key, "key", keyPassword) }),
    ...(keystore && readKeyStore(keystore, { store: tls.keystorePassword, key: keyPassword })),
    ...(tls.verifyHostname === false && { checkServerIdentity: () => undefined }),
    ...(minVersion && { minVersion }),
  };
}
