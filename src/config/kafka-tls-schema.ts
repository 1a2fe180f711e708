import { z } from "zod";
import { readKeyStore, readTrustStore } from "../files/key-store.js";
import { nameOfPem } from "../files/pem-file.js";
import type { KafkaTls } from "../kafka/credentials.js";
import { complain, field, flag, oneOf, section, traits } from "./fields.js";
import { certificateField, checkIdentity, checkPair, readFor } from "./pem-fields.js";
import { secretField, secretFile, secretOf } from "./secret-field.js";

const same = (source: string): string => source;

export const kafkaTlsShape = {
  ca: certificateField.optional(),
  cert: certificateField.optional(),
  key: field(same, "key").optional(),
  keyPassword: secretField.optional(),
  keyPasswordFile: secretFile.optional(),
  truststore: field(same, "pem").optional(),
  truststorePassword: secretField.optional(),
  truststorePasswordFile: secretFile.optional(),
  keystore: field(same, "key").optional(),
  keystorePassword: secretField.optional(),
  keystorePasswordFile: secretFile.optional(),
  verifyHostname: flag.prefault("true"),
  minVersion: oneOf("TLSv1.2", "TLSv1.3").optional(),
};

const settings = section(kafkaTlsShape).transform((given, context): KafkaTls => {
  const { keyPasswordFile, truststorePasswordFile, keystorePasswordFile, ...rest } = given;
  const tls = {
    ...rest,
    keyPassword: secretOf(context, "keyPassword", [rest.keyPassword, keyPasswordFile]),
    truststorePassword: secretOf(context, "truststorePassword", [rest.truststorePassword, truststorePasswordFile]),
    keystorePassword: secretOf(context, "keystorePassword", [rest.keystorePassword, keystorePasswordFile]),
  };
  if (context.issues.length > 0) return z.NEVER;
  const { truststore, keystore } = tls;
  if (truststore !== undefined && tls.ca !== undefined)
    complain(context, "truststore", "cannot be used together with ca");
  else if (truststore !== undefined)
    readFor(context, "truststore", () => readTrustStore(truststore, tls.truststorePassword));
  if (keystore === undefined) checkPair(context, tls);
  else if ((tls.cert ?? tls.key) !== undefined)
    complain(context, "keystore", "cannot be used together with cert or key");
  else
    readFor(context, "keystore", () =>
      checkIdentity(readKeyStore(keystore, { store: tls.keystorePassword, key: tls.keyPassword }), nameOfPem(keystore)),
    );
  return tls;
});

/** `true`, a section, or `false`, which comes out as null so that it differs from a setting that is absent. */
export const kafkaTlsSchema = z.preprocess((value) => {
  const isOn = flag.safeParse(value).data;
  return isOn === undefined ? value : isOn ? {} : null;
}, settings.nullable());
traits.add(kafkaTlsSchema, { isSwitch: true });
