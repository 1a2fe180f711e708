import { types } from "node:util";
import { type Connection, type ConnectionOptions, type ConnectOptions, connectDirect } from "../wire/connection.js";
import { kindOf, meantBy, type Names, numberOrKindOf, quote, warnOfStrays } from "./slips.js";
import { warnOnce } from "./warnings.js";

const CONNECTION_OPTIONS = ["server", "token", "tls", "httpVersion", "silenceMs"];

/** What other libraries call the options of a connection and of a worker. */
const OTHER_NAMES = new Map(
  Object.entries({
    server: ["url", "baseurl", "serverurl", "address", "host", "endpoint", "target", "uri", "broker", "brokers"],
    token: ["apikey", "auth", "accesstoken", "authtoken", "secret", "password"],
    tls: ["ssl", "ca", "cert"],
    queue: ["topic", "queuename", "name"],
    concurrency: ["parallelism", "workers", "maxconcurrency", "maxconcurrent", "maxmessages", "maxinflight"],
    prefetch: ["prefetchcount"],
    decode: ["schema", "format", "encoding", "json"],
    leaseMs: ["leaseduration", "lockduration", "visibilitytimeout", "ackwait"],
    workerId: ["id", "clientid"],
    batchSize: ["batch", "size", "maxbatchsize"],
    maxWaitMs: ["lingerms", "waitms"],
  }).flatMap(([option, names]) => names.map((name) => [name, option] as const)),
);

export function namesOf(more: readonly string[]): Names {
  return { known: [...more, ...CONNECTION_OPTIONS], others: OTHER_NAMES };
}

export function whole(name: string, value: number, min: number, max: number): number {
  if (!Number.isInteger(value) || value < min || value > max)
    throw new RangeError(`${name} must be a whole number from ${min} to ${max}, not ${numberOrKindOf(value)}`);
  return value;
}

/**
 * Plain JavaScript can pass anything. What cannot work is a TypeError that names the option. What would be ignored is
 * a warning. `more` are the caller's other options.
 */
export function checkOptions(caller: string, options: ConnectionOptions, more: readonly string[], form: string): void {
  if (typeof options !== "object" || options === null)
    throw new TypeError(`${caller}: the options are ${kindOf(options)}, not an object. Write ${form}`);
  warnOfStrays(caller, options, namesOf(more));
  const { server, token, tls, httpVersion, silenceMs }: { [Name in keyof ConnectionOptions]?: unknown } = options;
  if (typeof (server ?? "") !== "string")
    throw new TypeError(`server is ${kindOf(server)}, not a string such as "http://127.0.0.1:7468"`);
  if (token && typeof token !== "string" && typeof token !== "function")
    throw new TypeError(`token is ${kindOf(token)}, not a string or a function that gives one`);
  if (![undefined, null, "2", "1.1", 2].includes(httpVersion as string))
    warnOnce(`${caller}: httpVersion is ${kindOf(httpVersion)} other than "2" or "1.1", so HTTP/2 is used`);
  if (silenceMs !== undefined && silenceMs !== null) whole("silenceMs", silenceMs as number, 5000, 2 ** 31 - 1);
  if (tls) checkTls(caller, tls);
}

/** Node's other TLS options pass through, so only a near miss is a slip. */
function checkTls(caller: string, tls: unknown): void {
  if (typeof tls !== "object" || tls === null || types.isUint8Array(tls)) {
    warnOnce(
      `${caller}: tls is ${kindOf(tls)}, and is ignored. Write { ca, cert, key }, with a server that starts with https://`,
    );
    return;
  }
  const known = ["ca", "cert", "key"];
  for (const [name, value] of Object.entries(tls)) {
    const meant = meantBy(name.replace(/_?(file|path)$/i, ""), { known });
    if (!known.includes(name) && meant !== undefined)
      warnOnce(`${caller}: tls has ${quote(name)}, which is ignored. Did you mean "${meant}", with the PEM text?`);
    else if (known.includes(name) && typeof value === "string" && value !== "" && !value.includes("-----BEGIN"))
      warnOnce(`${caller}: tls.${name} is not PEM text. If it is a path, write readFileSync(path)`);
  }
}

/** The generated clients, on a transport that is tuned for Sublet. It connects at the first call. */
export function connect(options: ConnectOptions = {}): Connection {
  checkOptions("connect", options, ["callTimeoutMs"], "connect({ server })");
  return connectDirect(options);
}
