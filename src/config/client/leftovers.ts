import { isPemText } from "../../files/pem-file.js";
import type { Protocol } from "../addresses.js";
import { isNear } from "../fields.js";
import type { Note } from "../given.js";
import type { Property } from "./properties.js";
import type { Translation } from "./translation.js";

// What becomes of the properties that nothing has taken.

const MAX_LISTED = 50;
const NAME = /^[a-z][a-z\d_-]{0,60}(\.[a-z\d_-]{1,60}){1,12}$|^(acks|retries|debug)$/;
const TLS_KEY = /^(enable\.)?ssl[._-]/i;
const SASL_KEY = /^(enable\.)?(sasl|oauth)[._-]/i;
const SECURITY_KEY = /^(enable\.)?(ssl|sasl|oauth|security|https)[._-]/i;
/** Kafka Connect and frameworks put these before a client's properties. */
const PREFIX = /^((spring|kafka|consumer|producer|admin|properties)\.)+/;
/** Security settings that change nothing about whom Sublet trusts, or who it is. */
const HARMLESS =
  /^(ssl\.(protocol|(key|trust)manager\.algorithm|secure\.random\.implementation|client\.auth|ca\.certificate\.stores)|sasl\.(kerberos\..+|login\.(refresh|retry|connect|read)\..+|oauthbearer\.((scope|sub)\.claim\.name|jwks\..+|clock\..+|expected\..+)))$/;

/** Whether a security setting has ended up in another's value, after `export` or a stray backslash. */
export function hidesSetting({ key, value }: Property): boolean {
  if (key === "security") return /^protocol\b/.test(value);
  if (/security[._]protocol\s*[=:]/i.test(value)) return true;
  return !/(jaas\.config|password|secret)$/.test(key) && /(ssl|sasl)\.[a-z.]{1,60}\s*(=|:\s)/.test(value);
}

/** A line that is no property may be a stray piece of a secret. */
function nameOf({ key, value, line }: Property): string {
  const isName = NAME.test(key) && (value !== "" || SECURITY_KEY.test(key));
  return isName || key.startsWith("sasl.jaas.config (") ? key : `line ${line}`;
}

export interface Choice {
  readonly protocol: Protocol | undefined;
  /** Whether `security.protocol` gave it. */
  readonly isStated: boolean;
}

/** Refuses what is about security, and lists the rest. */
export function accountForLeftovers(file: Translation, choice: Choice, notes: Note[]): void {
  const unused: Property[] = [];
  for (const property of file.untaken) {
    const why = objectionTo(property, choice, file);
    if (why === undefined) file.ignore(property);
    else file.refuse(NAME.test(property.key.toLowerCase()) ? property : { ...property, key: "this line" }, why);
    if (why === undefined && isSecurity(property)) unused.push(property);
  }
  const list = (properties: readonly Property[]): string =>
    properties.slice(0, MAX_LISTED).map(nameOf).join(", ") +
    (properties.length > MAX_LISTED ? ` and ${properties.length - MAX_LISTED} more` : "");
  const { ignored, path } = file;
  if (ignored.length > 0) notes.push({ level: "info", text: `${path}: ignored: ${list(ignored)}` });
  if (unused.length > 0)
    notes.push({ level: "warn", text: `${path}: security.protocol has no use for ${list(unused)}` });
  if (ignored.some(({ key }) => key === "group.id"))
    notes.push({
      level: "warn",
      text: `${path}: group.id is ignored. To go on from that group's offsets, give --group`,
    });
}

function isSecurity({ key, value }: Property): boolean {
  return value !== "" && SECURITY_KEY.test(key) && !HARMLESS.test(key);
}

function objectionTo(property: Property, { protocol, isStated }: Choice, file: Translation): string | undefined {
  const { key, value } = property;
  if (!isStated && (isNear(key, "security.protocol") || /(^|[._-])security[._-]?protocol$/i.test(key)))
    return "is not read, so the connection would have no security: write security.protocol=…";
  if (/^(username|password|clientId|clientSecret|scope|extension_\w+)$/.test(key) && protocol?.hasSasl)
    return "looks like a part of sasl.jaas.config: end the line before it with a backslash";
  if (!NAME.test(key) && isPemText(`${key} ${value}`))
    return "has PEM that belongs to no property: start it on the property's own line";
  const bare = key.replace(PREFIX, "");
  const isRepeated = value === (file.written(bare) ?? (bare.endsWith("identification.algorithm") ? "https" : ""));
  if (bare !== key && isSecurity({ ...property, key: bare }) && !isRepeated)
    return "has a prefix, and Sublet reads only properties without one: take the prefix off, or the line out";
  if (!isSecurity(property)) return undefined;
  const isUnused = (TLS_KEY.test(key) && !protocol?.hasTls) || (SASL_KEY.test(key) && !protocol?.hasSasl);
  if (isUnused) return isStated ? undefined : "has no effect without security.protocol: add that line";
  if (/^(sasl\.(username|password)|sasl\.oauthbearer\..+)$/.test(key))
    return "does not go with this sasl.mechanism, or Sublet cannot honour it";
  return "is a security setting that Sublet cannot honour. Take it out if you can do without it";
}
