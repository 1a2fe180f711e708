import { ConfigError } from "../../core/config-error.js";
import { readSmallFile } from "../../files/small-file.js";
import { decodeAnyText } from "../../files/text-file.js";
import { BROKER_SEPARATOR, type Protocol, protocolNamed, schemeOf } from "../addresses.js";
import { isNear, itemsOf } from "../fields.js";
import type { Given, Note } from "../given.js";
import { type Property, parseProperties } from "./properties.js";
import { translateSasl } from "./sasl-properties.js";
import { translateTls } from "./tls-properties.js";
import { Translation } from "./translation.js";

const MAX_PROPERTIES = 1000;
const MAX_REFUSALS = 10;
const MAX_LISTED = 50;
const NAME = /^[a-z][a-z\d_-]{0,60}(\.[a-z\d_-]{1,60}){1,12}$|^(acks|retries|debug)$/;
const TLS_KEY = /^(enable\.)?ssl[._-]/i;
const SASL_KEY = /^(enable\.)?sasl[._-]/i;
const SECURITY_KEY = /^(enable\.)?(ssl|sasl|security|https)[._-]/i;
/** Security settings that change nothing about whom Sublet trusts, or who it is. */
const HARMLESS =
  /^(ssl\.(protocol|(key|trust)manager\.algorithm|secure\.random\.implementation|client\.auth|ca\.certificate\.stores)|sasl\.(kerberos\..+|login\.(refresh|retry|connect|read)\..+|oauthbearer\.((scope|sub)\.claim\.name|jwks\..+|clock\..+|expected\..+)))$/;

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
  const file = new Translation(path, properties);
  const brokers = file.take("bootstrap.servers", "metadata.broker.list");
  const stated = file.take("security.protocol");
  const protocol = protocolOf(file, stated, brokers);
  const source = stated ?? brokers;
  // Kafka's clients go by security.protocol, and drop whatever comes before ://.
  file.give("brokers", brokers, stated && brokers?.value.replace(/[\w+-]{1,100}:\/\//g, ""));
  if (protocol?.hasTls) {
    file.give("tls", source, "true");
    translateTls(file);
  }
  const ignored = protocol?.hasSasl && source ? translateSasl(file, source) : [];
  for (const property of file.untaken) {
    const why = objectionTo(property, protocol, stated !== undefined);
    if (why === undefined) ignored.push(property);
    else file.refuse(NAME.test(property.key.toLowerCase()) ? property : { ...property, key: "this line" }, why);
  }
  if (file.refusals.length > 0) throw new ConfigError(file.refusals.slice(0, MAX_REFUSALS).join("\n"));
  if (source === undefined)
    throw new ConfigError(`${path} has neither bootstrap.servers nor security.protocol. Is it a Kafka client's file?`);
  noteIgnored(path, ignored, notes);
  return { givens: file.givens, needsTls: protocol?.hasTls ? file.originOf(source) : undefined };
}

function protocolOf(
  file: Translation,
  stated: Property | undefined,
  brokers: Property | undefined,
): Protocol | undefined {
  const schemes = itemsOf(brokers?.value ?? "", BROKER_SEPARATOR).flatMap(
    (each) => protocolNamed(schemeOf(each) ?? "") ?? [],
  );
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

/** Why a property that nothing took cannot be ignored. */
function objectionTo({ key, value }: Property, protocol: Protocol | undefined, isStated: boolean): string | undefined {
  if (!isStated && (isNear(key, "security.protocol") || /(^|[._-])security[._-]?protocol$/i.test(key)))
    return "is not read, so the connection would have no security: write security.protocol=…";
  if (/^(username|password|clientId|clientSecret|scope|extension_\w+)$/.test(key) && protocol?.hasSasl)
    return "looks like a part of sasl.jaas.config: end the line before it with a backslash";
  if (value === "" || HARMLESS.test(key) || !SECURITY_KEY.test(key)) return undefined;
  const isUnused = (TLS_KEY.test(key) && !protocol?.hasTls) || (SASL_KEY.test(key) && !protocol?.hasSasl);
  if (isUnused) return isStated ? undefined : "has no effect without security.protocol: add that line";
  if (/^(sasl\.(username|password)|sasl\.oauthbearer\..+)$/.test(key))
    return "does not go with this sasl.mechanism, or Sublet cannot honour it";
  return "is a security setting that Sublet cannot honour. Take it out if you can do without it";
}

function noteIgnored(path: string, ignored: readonly Property[], notes: Note[]): void {
  const list = (properties: readonly Property[]): string => {
    // A line that is no property may be a stray piece of a secret.
    const names = properties.map(({ key, line }) =>
      NAME.test(key) || key.startsWith("sasl.jaas.config (") ? key : `line ${line}`,
    );
    return (
      names.slice(0, MAX_LISTED).join(", ") +
      (names.length > MAX_LISTED ? ` and ${names.length - MAX_LISTED} more` : "")
    );
  };
  if (ignored.length > 0) notes.push({ level: "info", text: `${path}: ignored: ${list(ignored)}` });
  const unused = ignored.filter(
    ({ key, value }) => value !== "" && SECURITY_KEY.test(key) && !HARMLESS.test(key) && NAME.test(key),
  );
  if (unused.length > 0)
    notes.push({ level: "warn", text: `${path}: security.protocol has no use for ${list(unused)}` });
  if (ignored.some(({ key }) => key === "group.id"))
    notes.push({
      level: "warn",
      text: `${path}: group.id is ignored. To go on from that group's offsets, give --group`,
    });
}
