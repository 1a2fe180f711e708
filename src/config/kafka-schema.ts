import type { z } from "zod";
import { missingSigner, regionOfBroker } from "../kafka/aws-signer.js";
import type { KafkaTls } from "../kafka/credentials.js";
import { BROKER_SEPARATOR, type Protocol, parseBroker } from "./addresses.js";
import { complain, duration, field, list, oneOf, section, whole } from "./fields.js";
import { kafkaTlsSchema } from "./kafka-tls-schema.js";
import { saslSchema } from "./sasl-schema.js";
import { matching } from "./units.js";

export const kafkaShape = {
  brokers: list(field(parseBroker, "address"), 100, BROKER_SEPARATOR),
  config: field((path) => path, "path").optional(),
  sessionTimeout: duration("1s", "30m").prefault("10s"),
  instanceId: field(
    matching(/^[\w.-]{1,249}$/, "a name of up to 249 letters, digits, dots, dashes and underscores"),
  ).optional(),
  requestTimeout: duration("500ms", "5m").prefault("10s"),
  compression: oneOf("none", "gzip", "snappy", "lz4").prefault("none"),
  replicationFactor: whole(1, 32_767).optional(),
  tls: kafkaTlsSchema.optional(),
  sasl: saslSchema.optional(),
};

const USUAL_TLS: KafkaTls = { verifyHostname: true };

export const kafkaSchema = section(kafkaShape).transform(({ brokers, ...kafka }, context) => {
  const protocol = commonProtocol(brokers, context);
  const isAws = kafka.sasl?.mechanism === "aws-msk-iam";
  const tls = kafka.tls ?? (protocol?.hasTls || isAws ? USUAL_TLS : undefined);
  if (kafka.tls === null && tls !== undefined)
    complain(context, "tls", `is false, but ${isAws ? "aws-msk-iam" : `${protocol?.name}://`} needs TLS`);
  else if (tls !== undefined && protocol?.hasTls === false)
    complain(
      context,
      "brokers",
      `${protocol.name}:// says that there is no TLS, but kafka.tls is on: leave one of them out`,
    );
  if (protocol?.hasSasl && kafka.sasl === undefined)
    complain(context, "brokers", `${protocol.name}:// needs a way to sign in: set kafka.sasl, or give --kafka-config`);
  const region =
    kafka.sasl?.region ?? (isAws ? brokers.map(({ host }) => regionOfBroker(host)).find(Boolean) : undefined);
  if (isAws && region === undefined)
    complain(context, "sasl", "needs a region, since the brokers' names do not show one. AWS_REGION gives it too");
  const missing = isAws ? missingSigner() : undefined;
  if (missing !== undefined) complain(context, "sasl", missing);
  return {
    ...kafka,
    brokers: brokers.map(({ host, port }) => ({ host, port })),
    tls,
    sasl: kafka.sasl && { ...kafka.sasl, region },
  };
});

function commonProtocol(
  brokers: readonly { protocol: Protocol | undefined }[],
  context: z.RefinementCtx,
): Protocol | undefined {
  const protocols = [...new Set(brokers.flatMap(({ protocol }) => protocol ?? []))];
  if (protocols.length <= 1) return protocols[0];
  const names = protocols.map(({ name }) => `${name}://`).join(" and ");
  complain(context, "brokers", `mixes ${names}. Give the addresses of one listener`);
  return undefined;
}
