import type { DescService } from "@bufbuild/protobuf";
import { ConnectError, createConnectRouter, createContextValues } from "@connectrpc/connect";
import { createAsyncIterable, type UniversalHandler } from "@connectrpc/connect/protocol";
import {
  compressionGzip,
  universalRequestFromNodeRequest,
  universalResponseToNodeResponse,
} from "@connectrpc/connect-node";
import { Health } from "../../gen/grpc/health/v1/health_pb.js";
import { ServerReflection } from "../../gen/grpc/reflection/v1/reflection_pb.js";
import { ServerReflection as OldServerReflection } from "../../gen/grpc/reflection/v1alpha/reflection_pb.js";
import { PeerService } from "../../gen/sublet/peer/v1/peer_pb.js";
import { AdminService } from "../../gen/sublet/v1/admin_pb.js";
import { DispatchService } from "../../gen/sublet/v1/dispatch_pb.js";
import type { Config } from "../config/schema.js";
import type { Replica } from "../server/replica.js";
import { SERVER_HEADER } from "../wire/refusal.js";
import { Authenticator } from "./access/authenticator.js";
import { Gate } from "./access/gate.js";
import { adminService } from "./admin/admin-service.js";
import { CALLER, DIRECT, implement, type Methods } from "./call.js";
import { DirectStream } from "./direct-stream.js";
import { dispatchService } from "./dispatch-service.js";
import { healthService } from "./health-service.js";
import { LIMITS } from "./limits.js";
import type { Handlers, Request, Response } from "./listener.js";
import { peerService } from "./peer-wire.js";
import { PROBES, plainRoutes, sendText } from "./plain-routes.js";
import { PublishCall } from "./publish-call.js";
import { QuickCalls } from "./quick-calls.js";
import { quickMethods } from "./quick-methods.js";
import { reflectionService } from "./reflection-service.js";
import { BodyReader, refusedBody, vetParts } from "./request-body.js";

const LISTED = [DispatchService, AdminService, Health, ServerReflection, OldServerReflection].map(
  ({ typeName }) => typeName,
);
/** How long the rest of a refused request is taken in, so that its sender can read the refusal. */
const LINGER_MS = 1000;

function maxBytesOf({ service, method }: Pick<UniversalHandler, "service" | "method">): number {
  if (method === DispatchService.method.publish || service === PeerService) return LIMITS.largeRequestBytes;
  return service === DispatchService || service === AdminService ? LIMITS.requestBytes : LIMITS.smallRequestBytes;
}

function routeCalls(replica: Replica, publisher: PublishCall): Map<string, UniversalHandler> {
  const router = createConnectRouter({
    // Most gRPC clients offer gzip unasked, and compressing every answer would cost more than it saves.
    acceptCompression: [compressionGzip],
    compressMinBytes: Number.MAX_SAFE_INTEGER,
    jsonOptions: { ignoreUnknownFields: false, alwaysEmitImplicit: true },
  });
  const add = <S extends DescService>(service: S, methods: Methods<S>): void => {
    const implemented = implement(service, methods, replica.surroundings.logger) as Record<string, never>;
    for (const method of service.methods)
      router.rpc(method as never, implemented[method.localName] as never, {
        readMaxBytes: maxBytesOf({ service, method }),
      });
  };
  const reflection = reflectionService(LISTED);
  add(DispatchService, dispatchService(replica, publisher));
  add(AdminService, adminService(replica));
  add(
    Health,
    healthService(LISTED, () => replica.health().ready),
  );
  add(
    PeerService,
    peerService((wire) => replica.acceptLink(wire)),
  );
  add(ServerReflection, reflection);
  add(OldServerReflection, reflection);
  return new Map(router.handlers.map((handler) => [handler.requestPath, handler]));
}

/** Everything that the port serves. Origin, token and limits are checked, in that order, before any body is read. */
export function createHandlers(replica: Replica, config: Config): Handlers {
  const publisher = new PublishCall(replica, config.kafka.compression);
  const calls = routeCalls(replica, publisher);
  const authenticator = new Authenticator(config.auth, replica.surroundings.logger);
  const plain = plainRoutes(replica, authenticator);
  const bodies = new BodyReader(config.limits.bodyTimeout);
  const gate = new Gate(config, authenticator);
  const quick = new QuickCalls(quickMethods(replica, publisher), gate, replica.surroundings.logger);

  async function serveCall(handler: UniversalHandler, request: Request, response: Response): Promise<void> {
    dropEndlessDeadline(request);
    const values = createContextValues();
    const universal = universalRequestFromNodeRequest(request, response, undefined, values);
    const kind = handler.service === Health ? "open" : "checked";
    let caller = await gate.identify(kind, request.headers);
    if (caller instanceof ConnectError && handler.service === PeerService)
      caller = new ConnectError("replicas need the same auth.peerSecret", caller.code);
    caller = gate.enter(kind, caller);
    values.set(CALLER, caller);

    let body = universal.body as AsyncIterable<Uint8Array>;
    if (caller instanceof ConnectError) body = refusedBody(caller);
    else if (universal.signal.aborted) gate.leave(kind);
    else {
      universal.signal.addEventListener("abort", () => gate.leave(kind), { once: true });
      const maxBytes = maxBytesOf(handler);
      const vet = (whole: Buffer): void =>
        vetParts(
          whole,
          request.headers["content-type"] ?? "",
          maxBytes,
          handler.method === DispatchService.method.publish,
        );
      const isHot =
        (handler.service === DispatchService || handler.service === PeerService) &&
        handler.method.methodKind !== "unary";
      const direct = isHot ? DirectStream.of(request, body, response, maxBytes) : undefined;
      values.set(DIRECT, direct);
      if (handler.method.methodKind !== "bidi_streaming") body = bodies.read(body, maxBytes, vet);
      else if (direct !== undefined) body = createAsyncIterable([]);
    }
    if ("stream" in request && handler.method.methodKind === "unary")
      request.stream.once("finish", () => cutIfUnread(request));
    response.setHeader(SERVER_HEADER, "1");
    // A failure from here on means that the caller has gone.
    await handler({ ...universal, body })
      .then((answer) => universalResponseToNodeResponse(answer, response))
      .catch(() => response.destroy());
  }

  const serveRequest: Handlers["request"] = (request, response) => {
    response.once("finish", () => cutIfUnread(request));
    const [path = ""] = (request.url ?? "").split("?", 1);
    const why = PROBES.includes(path) ? undefined : gate.foreignPage(request.headers);
    if (why !== undefined) return sendText(response, 403, why);
    const handler = calls.get(path);
    // Connect throws when it cannot make a URL or headers of the request.
    if (handler !== undefined)
      serveCall(handler, request, response).catch(() =>
        sendText(response, 400, "the request's Host header, path or another header is malformed"),
      );
    else void plain(path, request, response);
  };
  return { request: serveRequest, stream: (stream, headers, pass) => quick.serve(stream, headers, pass) };
}

/** A request that was answered before it had all been read would otherwise keep its connection, or its place among the calls. */
function cutIfUnread(request: Request): void {
  const isRead = (): boolean =>
    "stream" in request ? request.stream.destroyed || request.stream.readableEnded : request.complete;
  // Over HTTP/2, a request's socket stands for its stream alone.
  if (!isRead()) setTimeout(() => isRead() || request.socket.destroy(), LINGER_MS).unref();
}

const GRPC_UNITS_MS: Readonly<Record<string, number>> = { H: 3_600_000, M: 60_000, S: 1000, m: 1 };

/** Connect puts the deadline in a timer, and Node fires a timer of more than 24.8 days at once. */
function dropEndlessDeadline({ headers }: Request): void {
  const grpc = String(headers["grpc-timeout"] ?? "");
  if (Number.parseInt(grpc, 10) * (GRPC_UNITS_MS[grpc.slice(-1)] ?? 0) >= 2 ** 31) delete headers["grpc-timeout"];
  if (Number(headers["connect-timeout-ms"]) >= 2 ** 31) delete headers["connect-timeout-ms"];
}
