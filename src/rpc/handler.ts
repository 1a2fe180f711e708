import type { DescService } from "@bufbuild/protobuf";
import type { ConnectRouter, HandlerContext, ServiceImpl } from "@connectrpc/connect";
import { compressionGzip, connectNodeAdapter } from "@connectrpc/connect-node";
import type { Logger } from "pino";
import { Health } from "../../gen/grpc/health/v1/health_pb.js";
import { ServerReflection } from "../../gen/grpc/reflection/v1/reflection_pb.js";
import { ServerReflection as OldServerReflection } from "../../gen/grpc/reflection/v1alpha/reflection_pb.js";
import { PeerService } from "../../gen/sublet/peer/v1/peer_pb.js";
import { AdminService } from "../../gen/sublet/v1/admin_pb.js";
import { DispatchService } from "../../gen/sublet/v1/dispatch_pb.js";
import type { Replica } from "../cluster/replica.js";
import type { Config } from "../config/schema.js";
import { adminService } from "./admin-service.js";
import { dispatchService } from "./dispatch-service.js";
import { toConnectError } from "./errors.js";
import { healthService } from "./health-service.js";
import { LIMITS } from "./limits.js";
import type { Handler, Request } from "./listener.js";
import { peerService } from "./peer-wire.js";
import { plainRoutes, sendText } from "./plain-routes.js";
import { reflectionService } from "./reflection-service.js";

const LISTED = [DispatchService, AdminService, Health, ServerReflection, OldServerReflection].map(
  ({ typeName }) => typeName,
);

/** Everything that the port serves. */
export function createHandler(replica: Replica, config: Config): Handler {
  const { logger } = replica.surroundings;
  const reflection = reflectionService(LISTED);
  const routes = (router: ConnectRouter): void => {
    const add = <S extends DescService>(service: S, methods: ServiceImpl<S>): unknown =>
      router.service(service, translated(service, methods, logger));
    add(DispatchService, dispatchService(replica, config.kafka.compression));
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
  };
  const adapter = connectNodeAdapter({
    routes,
    fallback: plainRoutes(replica),
    readMaxBytes: LIMITS.requestBytes,
    // Most gRPC clients offer gzip unasked, and compressing every answer would cost more than it saves.
    acceptCompression: [compressionGzip],
    compressMinBytes: Number.MAX_SAFE_INTEGER,
    jsonOptions: { ignoreUnknownFields: false, alwaysEmitImplicit: true },
  });
  return (request, response) => {
    try {
      dropEndlessDeadline(request);
      adapter(request, response);
    } catch {
      // The adapter throws here when it cannot make a URL or headers of the request.
      sendText(response, 400, "the request's Host header, path or another header is malformed");
    }
  };
}

const GRPC_UNITS_MS: Readonly<Record<string, number>> = { H: 3_600_000, M: 60_000, S: 1000, m: 1 };

/** Connect puts the deadline in a timer, and Node fires a timer of more than 24.8 days at once. */
function dropEndlessDeadline({ headers }: Request): void {
  const grpc = String(headers["grpc-timeout"] ?? "");
  if (Number.parseInt(grpc, 10) * (GRPC_UNITS_MS[grpc.slice(-1)] ?? 0) >= 2 ** 31) delete headers["grpc-timeout"];
  if (Number(headers["connect-timeout-ms"]) >= 2 ** 31) delete headers["connect-timeout-ms"];
}

type Method = (input: unknown, context: HandlerContext) => unknown;

/** Passes each method's errors through `toConnectError`. An interceptor would do, at a cost on every message. */
function translated<S extends DescService>(service: S, methods: ServiceImpl<S>, logger: Logger): ServiceImpl<S> {
  const entries = service.methods.map(({ localName, methodKind }): [string, Method] => {
    const method = (methods as unknown as Record<string, Method>)[localName] as Method;
    const unary: Method = async (input, context) => {
      try {
        return await method(input, context);
      } catch (error) {
        throw toConnectError(error, logger);
      }
    };
    const streaming: Method = async function* (input, context) {
      try {
        yield* method(input, context) as AsyncIterable<unknown>;
      } catch (error) {
        throw toConnectError(error, logger);
      }
    };
    return [localName, methodKind === "unary" ? unary : streaming];
  });
  return Object.fromEntries(entries) as unknown as ServiceImpl<S>;
}
