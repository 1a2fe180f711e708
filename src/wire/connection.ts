import { readFileSync } from "node:fs";
import { type Client, Code, ConnectError, createClient, type Interceptor, type Transport } from "@connectrpc/connect";
import type { UniversalClientFn } from "@connectrpc/connect/protocol";
import { createTransport as createConnectTransport } from "@connectrpc/connect/protocol-connect";
import { createTransport as createGrpcTransport } from "@connectrpc/connect/protocol-grpc";
import { createNodeHttpClient } from "@connectrpc/connect-node";
import { AdminService } from "../../gen/sublet/v1/admin_pb.js";
import { DispatchService } from "../../gen/sublet/v1/dispatch_pb.js";
import { explainingFailures, type Target } from "./connection-failures.js";
import { type DirectCall, directCalls } from "./direct-call.js";
import { Sessions } from "./sessions.js";

export const DEFAULT_SERVER = "http://127.0.0.1:7468";
export const DEFAULT_SILENCE_MS = 15_000;

type Token = string | (() => string | Promise<string>);

export interface ConnectionOptions {
  /** The server's URL. Default: the variable SUBLET_SERVER, or else http://127.0.0.1:7468. */
  readonly server?: string | undefined;
  /** A function is asked before every call, so it should cache. Default: the variable SUBLET_TOKEN. */
  readonly token?: Token | undefined;
  /** As PEM, for an https server. Default: the CA in the file that SUBLET_CA names, or else the public ones. */
  readonly tls?:
    | {
        readonly ca?: string | Buffer | undefined;
        readonly cert?: string | Buffer | undefined;
        readonly key?: string | Buffer | undefined;
      }
    | undefined;
  /** Default "2", which is gRPC. With "1.1" it is the Connect protocol, and there is no Settle stream. */
  readonly httpVersion?: "2" | "1.1" | undefined;
  /** A connection that is in use and hears nothing for this long is replaced. Default 15,000, at least 5,000. */
  readonly silenceMs?: number | undefined;
}

export interface Connection {
  readonly url: string;
  readonly transport: Transport;
  readonly dispatch: Client<typeof DispatchService>;
  readonly admin: Client<typeof AdminService>;
  /** Cuts the connection and fails its calls. A later call connects again. */
  close(): void;
}

export interface DirectConnection extends Connection {
  readonly call: DirectCall;
  /** The next call gets a new connection, which may reach another proxy or replica. Calls under way go on. */
  renew(): void;
  /** Changes when the next call would get another connection than the last. */
  serial(): number;
  /** Sends what has been written now, for when the event loop may not turn soon. */
  hurry(): void;
}

export type ConnectOptions = ConnectionOptions & { readonly callTimeoutMs?: number | undefined };

/** All that a frame can hold. The server has its own limits. */
const MAX_MESSAGE_BYTES = 2 ** 32 - 1;

export function serverUrl(server: string | undefined): string {
  const text = (server ?? (process.env.SUBLET_SERVER || DEFAULT_SERVER)).trim();
  // A port alone is one of this machine. A URL would read 7468 as the address 0.0.29.44.
  const address = text.replace(/^:?(?=\d{2,5}$)/, "127.0.0.1:");
  const url = address.includes("://") ? address : `http://${address}`;
  if (!/^https?:/i.test(url) || !URL.canParse(url)) {
    const isKafka = /^(kafka|plaintext|ssl|sasl_\w+):\/\/|:\d+ *,/i.test(text);
    const advice = isKafka ? ". That looks like Kafka's address, and this needs the Sublet server's" : "";
    throw new TypeError(`server must be a URL such as ${DEFAULT_SERVER}, not ${JSON.stringify(text)}${advice}`);
  }
  // An address that was copied from the dashboard ends in the name of a page.
  return url.replace(/#.*/s, "").replace(/\/+$/, "");
}

/** Gives up when the call does, since the user's function may never answer. */
function ask(token: Exclude<Token, string>, signal: AbortSignal): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(signal.reason);
    if (signal.aborted) giveUp();
    signal.addEventListener("abort", giveUp, { once: true });
    Promise.resolve()
      .then(token)
      .then(resolve, reject)
      .finally(() => signal.removeEventListener("abort", giveUp));
  });
}

/** Why it cannot be sent, if it cannot. The error for a bad header would quote it. */
export function objectToToken(token: unknown): ConnectError | undefined {
  if (typeof token === "string" && /^[ -~]+$/.test(token.trim())) return undefined;
  const why =
    typeof token === "string" ? "the token must be printable ASCII" : "the function for the token gave no string";
  return new ConnectError(why, Code.Unauthenticated);
}

function bearer(token: Token): Interceptor {
  return (next) => async (request) => {
    const text = typeof token === "string" ? token : await ask(token, request.signal);
    const objection = objectToToken(text);
    if (objection !== undefined) throw objection;
    request.header.set("authorization", `Bearer ${String(text).trim()}`);
    return next(request);
  };
}

function readCa(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    const problem = error as Error;
    problem.message = `cannot read the file that SUBLET_CA names: ${problem.message}`;
    throw problem;
  }
}

/** It connects at the first call. */
export function connectDirect(options: ConnectOptions, role: Target["role"] = "client"): DirectConnection {
  const url = serverUrl(options.server);
  const { token = process.env.SUBLET_TOKEN } = options;
  const tls = options.tls ?? (process.env.SUBLET_CA ? { ca: readCa(process.env.SUBLET_CA) } : {});
  const explaining = explainingFailures({ url: new URL(url), tls, role });
  const common = {
    baseUrl: url,
    defaultTimeoutMs: options.callTimeoutMs,
    useBinaryFormat: true,
    acceptCompression: [],
    sendCompression: null,
    compressMinBytes: MAX_MESSAGE_BYTES,
    readMaxBytes: MAX_MESSAGE_BYTES,
    writeMaxBytes: MAX_MESSAGE_BYTES,
    // In this order, a token function's own network errors are not taken for the server's.
    interceptors: token ? [bearer(token), explaining] : [explaining],
  };
  const sessions =
    options.httpVersion === "1.1" ? undefined : new Sessions(url, tls, options.silenceMs ?? DEFAULT_SILENCE_MS);
  const http = createNodeHttpClient(
    sessions ? { httpVersion: "2", sessionProvider: () => sessions } : { httpVersion: "1.1", nodeOptions: tls },
  );
  const transportOver = (httpClient: UniversalClientFn): Transport =>
    (sessions ? createGrpcTransport : createConnectTransport)({ ...common, httpClient });
  const transport = transportOver(http);
  return {
    url,
    transport,
    dispatch: createClient(DispatchService, transport),
    admin: createClient(AdminService, transport),
    call: directCalls(http, transportOver),
    close: () => sessions?.close(),
    renew: () => sessions?.renew(),
    serial: () => sessions?.serial ?? 0,
    hurry: () => sessions?.hurry(),
  };
}
