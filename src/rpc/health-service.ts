import { setTimeout as sleep } from "node:timers/promises";
import { Code, ConnectError } from "@connectrpc/connect";
import { type Health, HealthCheckResponse_ServingStatus as Status } from "../../gen/grpc/health/v1/health_pb.js";
import { quote } from "../config/units.js";
import type { Methods } from "./call.js";

const WATCH_INTERVAL_MS = 250;

export function healthService(services: readonly string[], isReady: () => boolean): Methods<typeof Health> {
  const statusOf = (service: string): Status => {
    if (service !== "" && !services.includes(service)) return Status.SERVICE_UNKNOWN;
    return isReady() ? Status.SERVING : Status.NOT_SERVING;
  };
  return {
    check({ service }) {
      const status = statusOf(service);
      if (status === Status.SERVICE_UNKNOWN)
        throw new ConnectError(`there is no service ${quote(service)}`, Code.NotFound);
      return { status };
    },
    async *watch({ service }, { signal }) {
      for (let sent: Status | undefined; !signal.aborted; await sleep(WATCH_INTERVAL_MS)) {
        const status = statusOf(service);
        if (status !== sent) yield { status };
        sent = status;
      }
    },
  };
}
