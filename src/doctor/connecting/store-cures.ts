import { isPemText } from "../../files/pem-file.js";
import { readSmallFile } from "../../files/small-file.js";
import { shellPath, storeFormat } from "../../files/store-format.js";
import type { KafkaTls } from "../../kafka/credentials.js";

// A store cannot be used together with `ca`, `cert` or `key`, so with one the cure has to change the store.

type Cure = [cure: string, ...commands: string[]];

export function trustCa({ truststore }: KafkaTls): Cure {
  if (truststore === undefined)
    return ["Set kafka.tls.ca to a file with that CA's certificate, and those of any CAs in between."];
  const cure = "Add that CA's certificate to the store in kafka.tls.truststore";
  return isPkcs12(truststore)
    ? [`${cure}. With the certificate in ca.pem:`, importCommand(truststore, "kafka-ca", "ca.pem")]
    : [`${cure}, after the PEM that it has.`];
}

export function replaceOwnCertificate({ keystore }: KafkaTls): Cure {
  const wanted = "a certificate that is valid today, from a CA in the broker's truststore";
  if (keystore === undefined) return [`Give kafka.tls ${wanted}.`];
  const cure = `Give the key in kafka.tls.keystore ${wanted}`;
  return isPkcs12(keystore)
    ? [
        `${cure}. With it and its CAs' in chain.pem, and the KEY_ALIAS that keytool -list shows:`,
        importCommand(keystore, "KEY_ALIAS", "chain.pem"),
      ]
    : [`${cure}, in place of the PEM certificate that it has.`];
}

function importCommand(store: string, alias: string, file: string): string {
  return `keytool -importcert -alias ${alias} -file ${file} -keystore ${shellPath(store)} -storetype PKCS12`;
}

/** A source can be PEM itself, with a key in it, and that must never be printed. */
function isPkcs12(source: string): boolean {
  try {
    return !isPemText(source) && storeFormat(readSmallFile(source)) === "PKCS#12";
  } catch {
    return false;
  }
}
