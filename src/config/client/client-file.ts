import { ConfigError } from "../../core/config-error.js";
import { readSmallFile } from "../../files/small-file.js";
import { decodeAnyText } from "../../files/text-file.js";
import { BROKER_SEPARATOR, type Protocol, protocolNamed, protocolsOf } from "../addresses.js";
import { itemsOf, unbracketed } from "../fields.js";
import type { Given, Note } from "../given.js";
import { accountForLeftovers, hidesSetting } from "./leftovers.js";
import { type Property, parseProperties } from "./properties.js";
import { translateSasl } from "./sasl-properties.js";
import { translateTls } from "./tls-properties.js";
import { Translation } from "./translation.js";

const MAX_PROPERTIES = 1000;
const MAX_REFUSALS = 10;

export interface ClientFile {
  readonly givens: readonly Given[];
  /** The line that asks for TLS, if one does. */
  readonly needsTls: string | undefined;
}

/**
 * Reads the properties of a Java or librdkafka client. A security setting is honoured or refused, and never passed
 * over. The rest is listed in a note. Throws a ConfigError, which quotes no value.
 */
export function readClientFile(path: string, notes: Note[]): ClientFile {
  const properties = parseProperties(decodeAnyText(readSmallFile(path)).replace(/^[\u200b\ufeff]+/gm, ""));
  if (properties.length > MAX_PROPERTIES) throw new ConfigError(`${path} has more than ${MAX_PROPERTIES} properties`);
  const hiding = properties.find(hidesSetting);
  if (hiding !== undefined)
    throw new ConfigError(
      `${path}:${hiding.line}: a security setting is inside this line's value. Start each on a line of its own, and do not end the line before it with a backslash`,
    );
  const file = new Translation(path, properties);
  const brokers = file.take("bootstrap.servers", "metadata.broker.list");
  const stated = file.takeEvenEmpty("security.protocol");
  const protocol = protocolOf(file, stated, brokers);
  const source = stated ?? brokers;
  // Kafka's clients go by security.protocol, and drop whatever comes before ://.
  file.give("brokers", brokers, stated && brokers?.value.replace(/[\w+-]{1,100}:\/\//g, ""));
  if (protocol?.hasTls) {
    file.give("tls", source, "true");
    translateTls(file);
  }
  if (protocol?.hasSasl && source) translateSasl(file, source);
  accountForLeftovers(file, { protocol, isStated: stated !== undefined }, notes);
  if (file.refusals.length > 0) throw new ConfigError(file.refusals.slice(0, MAX_REFUSALS).join("\n"));
  if (source === undefined)
    throw new ConfigError(`${path} has neither bootstrap.servers nor security.protocol. Is it a Kafka client's file?`);
  return { givens: file.givens, needsTls: protocol?.hasTls ? file.originOf(source) : undefined };
}

function protocolOf(
  file: Translation,
  stated: Property | undefined,
  brokers: Property | undefined,
): Protocol | undefined {
  const schemes = protocolsOf(itemsOf(unbracketed(brokers?.value ?? ""), BROKER_SEPARATOR));
  if (stated === undefined) return schemes[0];
  const protocol = protocolNamed(stated.value);
  const stronger = schemes.find(
    ({ hasTls, hasSasl }) => (hasTls && !protocol?.hasTls) || (hasSasl && !protocol?.hasSasl),
  );
  if (protocol === undefined)
    throw new ConfigError(
      `${file.originOf(stated)}: must be PLAINTEXT, SSL, SASL_PLAINTEXT or SASL_SSL, and nothing else`,
    );
  if (stronger !== undefined)
    file.refuse(stated, `is ${protocol.name}, but the brokers' addresses say ${stronger.name}://`);
  return protocol;
}
