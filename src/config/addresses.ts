import { isIP } from "node:net";
import type { Address } from "../core/address.js";
import { field } from "./fields.js";
import { quote, ValueError } from "./units.js";

const KAFKA_PORT = 9092;
const SUBLET_PORT = 7468;
const MAX_PORT = 65_535;

/** What a broker's address, or a client file's `security.protocol`, says of the connection. */
export interface Protocol {
  readonly name: string;
  readonly hasTls: boolean;
  readonly hasSasl: boolean;
}

const PROTOCOLS: readonly Protocol[] = [
  { name: "PLAINTEXT", hasTls: false, hasSasl: false },
  { name: "SSL", hasTls: true, hasSasl: false },
  { name: "SASL_PLAINTEXT", hasTls: false, hasSasl: true },
  { name: "SASL_SSL", hasTls: true, hasSasl: true },
];
/** As Heroku and some operators write them. */
const OTHER_NAMES = new Map([
  ["KAFKA+SSL", "SSL"],
  ["TLS", "SSL"],
]);
/** These say nothing about security. */
const NEUTRAL_SCHEMES = ["kafka", "tcp"];

export const BROKER_SEPARATOR = /[,;\s]/;

export function protocolNamed(name: string): Protocol | undefined {
  const upper = name.toUpperCase().replace("-", "_");
  return PROTOCOLS.find((protocol) => protocol.name === (OTHER_NAMES.get(upper) ?? upper));
}

/** The protocols that brokers' addresses name, read before the addresses are checked. */
export function protocolsOf(brokers: readonly string[]): Protocol[] {
  return brokers.flatMap((broker) => protocolNamed(schemeOf(broker) ?? "") ?? []);
}

function schemeOf(text: string): string | undefined {
  return /^([\w+-]{1,100}):\/\//.exec(text.trim())?.[1];
}

export interface Parts {
  readonly scheme: string | undefined;
  readonly host: string | undefined;
  readonly port: number | undefined;
}

function partsOf(text: string, example: string): Parts {
  if (/[@=]/.test(text))
    throw new ValueError("has @ or = in it, as a password or a connection string does. Give only HOST:PORT here");
  const scheme = schemeOf(text);
  const rest = text.slice(scheme === undefined ? 0 : scheme.length + "://".length).replace(/\/$/, "");
  if (/^\d{1,5}$/.test(rest) && Number(rest) <= MAX_PORT) return { scheme, host: undefined, port: Number(rest) };
  if (rest === "::" || rest === "::1") return { scheme, host: rest, port: undefined };
  if (isIP(rest) === 6) throw new ValueError(`${quote(text)} needs brackets around its IPv6 address, as in [::1]:9092`);
  const [all, bracketed, plain, port] = /^(?:\[([0-9a-f:.]+)\]|([\w.-]+|\*))?(?::(\d{1,5}))?$/i.exec(rest) ?? [];
  // With no port, the likes of 10.0.0.1.9092 are slips, which a resolver would make something of.
  const isNumber = port === undefined && /^[\d.]+$/.test(plain ?? "") && isIP(plain ?? "") === 0;
  const isWord = /^(true|false|yes|no|on|off|none|null|auto|default|undefined)$/i.test(text);
  if (!all || isNumber || isWord || Number(port) > MAX_PORT)
    throw new ValueError(`${quote(text)} is not HOST:PORT, such as ${example}`);
  const host = plain === "*" || rest.startsWith(":") ? "0.0.0.0" : (bracketed ?? plain);
  return { scheme, host, port: port === undefined ? undefined : Number(port) };
}

export function parseBroker(text: string): Address & { readonly protocol: Protocol | undefined } {
  const { scheme, host, port = KAFKA_PORT } = partsOf(text, "127.0.0.1:9092");
  if (host === undefined || /^(.*\/\/)?(:|\*)(?!:)/.test(text))
    throw new ValueError(`${quote(text)} has no host: for this machine, write 127.0.0.1:${port}`);
  const protocol = protocolNamed(scheme ?? "");
  if (scheme !== undefined && protocol === undefined && !NEUTRAL_SCHEMES.includes(scheme.toLowerCase()))
    throw new ValueError(
      /^https?$/i.test(scheme)
        ? `${quote(text)} is a web address, and Kafka does not speak HTTP: give the bootstrap server, as HOST:PORT`
        : `${quote(text)} starts with a listener's name, which does not say whether it has TLS: write PLAINTEXT://, SSL://, SASL_PLAINTEXT:// or SASL_SSL:// in its place`,
    );
  return { host, port, protocol };
}

function ownParts(text: string): Parts {
  const parts = partsOf(text, "127.0.0.1:7468");
  const scheme = parts.scheme?.toLowerCase();
  if (scheme !== undefined && scheme !== "http" && scheme !== "https")
    throw new ValueError(`${quote(text)} is not HOST:PORT, such as 127.0.0.1:7468`);
  return { ...parts, scheme };
}

/** A bare port is on loopback, and `:PORT` is on every interface, as in Go and Docker. */
export function parseListen(text: string): Parts & Address {
  const { scheme, host = "127.0.0.1", port = SUBLET_PORT } = ownParts(text);
  return { scheme, host, port };
}

export function parseAdvertised(text: string): Parts & { readonly host: string } {
  const { scheme, host, port } = ownParts(text);
  if (scheme !== undefined && port === undefined)
    throw new ValueError(`${quote(text)} could mean the port of listen, or the usual one of ${scheme}: add the port`);
  if (host === undefined || isWildcard(host) || port === 0)
    throw new ValueError(
      `${quote(text)} ${host === undefined ? "has no host" : "is a wildcard"}, so other replicas cannot connect to it: give this server's own address`,
    );
  return { scheme, host, port };
}

export function isLoopback(host: string): boolean {
  return /^(localhost|::1|\[::1\])$/i.test(host) || (isIP(host) === 4 && host.startsWith("127."));
}

export function isWildcard(host: string): boolean {
  return /^[0:.]+$/.test(host);
}

/** A URL that secrets or keys come from. It is never quoted, since it may hold one. */
export const urlField = field((value) => {
  const parsed = URL.canParse(value) ? new URL(value) : undefined;
  if (parsed?.protocol === "https:" || (parsed?.protocol === "http:" && isLoopback(parsed.hostname)))
    return parsed.href;
  throw new ValueError("must be an https URL, or an http one on loopback");
}, "url");
