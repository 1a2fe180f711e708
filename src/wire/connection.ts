import { readFileSync } from "node:fs";
import type { ClientHttp2Session } from "node:http2";
import { type Client, Code, ConnectError, createClient, type Interceptor, type Transport } from "@connectrpc/connect";
import type { UniversalClientFn } from "@connectrpc/connect/protocol";
import { createTransport as createConnectTransport } from "@connectrpc/connect/protocol-connect";
import { createTransport as createGrpcTransport } from "@connectrpc/connect/protocol-grpc";
import { createNodeHttpClient, Http2SessionManager } from "@connectrpc/connect-node";
import { AdminService } from "../../gen/sublet/v1/admin_pb.js";
import { DispatchService } from "../../gen/sublet/v1/dispatch_pb.js";
import { type DirectCall, directCalls } from "./direct-call.js";

export const DEFAULT_SERVER = "http://127.0.0.1:7468";

export interface ConnectionOptions {
  /** The server's URL. Default: the variable SUBLET_SERVER, or else http://127.0.0.1:7468. */
  readonly server?: string | undefined;
  /** A function is asked before every call, so it should cache. Default: the variable SUBLET_TOKEN. */
  readonly token?: string | (() => string | Promise<string>) | undefined;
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
}

type ConnectOptions = ConnectionOptions & { readonly callTimeoutMs?: number | undefined };

const MIB = 1024 * 1024;
/** All that a frame can hold. The server has its own limits. */
const MAX_MESSAGE_BYTES = 2 ** 32 - 1;
const CONNECTION_WINDOW_BYTES = 32 * MIB;

export function serverUrl(server: string | undefined): string {
  const text = server ?? (process.env.SUBLET_SERVER || DEFAULT_SERVER);
  const url = text.includes("://") ? text : `http://${text}`;
  if (!/^https?:/i.test(url) || !URL.canParse(url))
    throw new TypeError(`server must be a URL such as ${DEFAULT_SERVER}, not ${JSON.stringify(text)}`);
  return url.replace(/\/+$/, "");
}

/** Node's default windows of 64 KiB would have a stream wait for the network most of the time. */
class RoomySessions extends Http2SessionManager {
  private readonly widened = new WeakSet<object>();

  override async request(
    ...args: Parameters<Http2SessionManager["request"]>
  ): ReturnType<Http2SessionManager["request"]> {
    const stream = await super.request(...args);
    const session = stream.session as ClientHttp2Session | undefined;
    if (session !== undefined && !this.widened.has(session)) {
      this.widened.add(session);
      session.setLocalWindowSize(CONNECTION_WINDOW_BYTES);
    }
    return stream;
  }
}

function bearer(token: NonNullable<ConnectionOptions["token"]>): Interceptor {
  return (next) => async (request) => {
    const text = (typeof token === "string" ? token : await token()).trim();
    // The error for a bad header would quote it.
    if (!/^[ -~]+$/.test(text)) throw new ConnectError("the token must be printable ASCII", Code.Unauthenticated);
    request.header.set("authorization", `Bearer ${text}`);
    return next(request);
  };
}

/** The generated clients, on a transport that is tuned for Sublet. It connects at the first call. */
export function connect(options: ConnectOptions = {}): Connection {
  return connectDirect(options);
}

export function connectDirect(options: ConnectOptions): DirectConnection {
  const url = serverUrl(options.server);
  const { token = process.env.SUBLET_TOKEN } = options;
  const tls = options.tls ?? (process.env.SUBLET_CA ? { ca: readFileSync(process.env.SUBLET_CA) } : {});
  const common = {
    baseUrl: url,
    defaultTimeoutMs: options.callTimeoutMs,
    useBinaryFormat: true,
    acceptCompression: [],
    sendCompression: null,
    compressMinBytes: MAX_MESSAGE_BYTES,
    readMaxBytes: MAX_MESSAGE_BYTES,
    writeMaxBytes: MAX_MESSAGE_BYTES,
    interceptors: token ? [bearer(token)] : [],
  };
  const sessionManager =
    options.httpVersion === "1.1"
      ? undefined
      : new RoomySessions(
          url,
          {},
          { ...tls, maxSessionMemory: 1024, settings: { initialWindowSize: 8 * MIB, maxFrameSize: MIB } },
        );
  const http = createNodeHttpClient(
    sessionManager
      ? { httpVersion: "2", sessionProvider: () => sessionManager }
      : { httpVersion: "1.1", nodeOptions: tls },
  );
  const transportOver = (httpClient: UniversalClientFn): Transport =>
    (sessionManager ? createGrpcTransport : createConnectTransport)({ ...common, httpClient });
  const transport = transportOver(http);
  return {
    url,
    transport,
    dispatch: createClient(DispatchService, transport),
    admin: createClient(AdminService, transport),
    call: directCalls(http, transportOver),
    close: () => sessionManager?.abort(),
  };
}
