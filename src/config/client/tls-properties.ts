import { flag } from "../fields.js";
import type { Translation } from "./translation.js";

const VERSIONS = ["TLSv1.2", "TLSv1.3"];

/** Takes the `ssl.*` properties of both dialects. */
export function translateTls(file: Translation): void {
  const ca = file.take("ssl.ca.location", "ssl.ca.pem");
  const truststore = file.take("ssl.truststore.location", "ssl.truststore.certificates");
  const keystore = file.take("ssl.keystore.location");
  const cert = file.take("ssl.certificate.location", "ssl.certificate.pem", "ssl.keystore.certificate.chain");
  const key = file.take("ssl.key.location", "ssl.key.pem", "ssl.keystore.key");
  // A file for both kinds of client names its CA and its key twice, and the PEM is the easier to read.
  const hasCa = ca !== undefined && ca.value !== "probe";
  file.give(hasCa ? "tls.ca" : "tls.truststore", hasCa ? ca : truststore);
  file.ignore(hasCa ? truststore : ca);
  if (cert === undefined && key === undefined) file.give("tls.keystore", keystore);
  else file.ignore(keystore);
  file.give("tls.cert", cert);
  file.give("tls.key", key);
  file.give("tls.keyPassword", file.take("ssl.key.password"));
  file.give("tls.truststorePassword", file.take("ssl.truststore.password"));
  file.give("tls.keystorePassword", file.take("ssl.keystore.password"));

  for (const type of [file.take("ssl.truststore.type"), file.take("ssl.keystore.type")])
    if (type !== undefined && !/^(pem|pkcs#?12|p12|jks|jceks)$/i.test(type.value))
      file.refuse(type, "Sublet reads only PEM and PKCS12 stores");

  const identification = file.takeEvenEmpty("ssl.endpoint.identification.algorithm");
  if (identification !== undefined) {
    const { value } = identification;
    if (/^(none|""|)$/i.test(value)) file.give("tls.verifyHostname", identification, "false");
    else if (/^https$/i.test(value)) file.give("tls.verifyHostname", identification, "true");
    else file.refuse(identification, "must be https, or none or empty to skip the check");
  }

  const verification = file.take("enable.ssl.certificate.verification");
  if (verification !== undefined && flag.safeParse(verification.value).data !== true)
    file.refuse(verification, "Sublet always checks the broker's certificate. Name its CA in ssl.ca.location instead");

  const enabled = file.take("ssl.enabled.protocols");
  if (enabled !== undefined) {
    const oldest = VERSIONS.find((version) => enabled.value.split(/[\s,]+/).includes(version));
    if (oldest === undefined) file.refuse(enabled, `Sublet speaks only ${VERSIONS.join(" and ")}`);
    else if (oldest !== VERSIONS[0]) file.give("tls.minVersion", enabled, oldest);
    else file.ignore(enabled);
  }
}
