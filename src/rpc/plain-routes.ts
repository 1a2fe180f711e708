import { readdirSync, readFileSync } from "node:fs";
import { extname } from "node:path";
import { Code, ConnectError } from "@connectrpc/connect";
import type { Replica } from "../server/replica.js";
import { SERVER_HEADER } from "../wire/refusal.js";
import type { Authenticator } from "./access/authenticator.js";
import { toConnectError } from "./errors.js";
import type { Request, Response } from "./listener.js";
import { METRICS_TYPE, renderMetrics } from "./metrics.js";

export const PROBES: readonly string[] = ["/healthz", "/readyz"];

const TYPES: Readonly<Record<string, string>> = {
  ".html": "text/html; charset=utf-8",
  ".css": "text/css; charset=utf-8",
  ".js": "text/javascript; charset=utf-8",
  ".svg": "image/svg+xml",
};

/** Only our own files run, nothing is fetched from elsewhere, and no string can become markup. */
const POLICY =
  "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

function send(response: Response, status: number, type: string, body: string | Buffer): void {
  if (response.headersSent) return;
  response.writeHead(status, {
    "content-type": type,
    "content-security-policy": POLICY,
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    "cache-control": "no-store",
    [SERVER_HEADER]: "1",
    ...(status === 401 && { "www-authenticate": "Bearer" }),
  });
  response.end(body);
}

export function sendText(response: Response, status: number, text: string): void {
  send(response, status, "text/plain; charset=utf-8", `${text}\n`);
}

/** The dashboard's files by route. They are read once, so no path from a request ever reaches the disk. */
function dashboardFiles(): Map<string, { type: string; body: Buffer }> {
  const folder = new URL("../dashboard/", import.meta.url);
  return new Map(
    readdirSync(folder).flatMap((name) => {
      const type = TYPES[extname(name)];
      return type === undefined
        ? []
        : [[name === "index.html" ? "/" : `/dashboard/${name}`, { type, body: readFileSync(new URL(name, folder)) }]];
    }),
  );
}

/** What the port serves besides RPCs. */
export function plainRoutes(
  replica: Replica,
  authenticator: Authenticator,
): (path: string, request: Request, response: Response) => Promise<void> {
  const files = dashboardFiles();
  return async (path, request, response) => {
    const file = files.get(path);
    if (file !== undefined) return send(response, 200, file.type, file.body);
    if (path === "/healthz") return sendText(response, 200, "ok");
    if (path !== "/readyz" && path !== "/metrics") return sendText(response, 404, "there is no such route or method");

    const caller = await authenticator.authenticate(request.headers.authorization);
    const maySee = (queue: string): boolean => !(caller instanceof ConnectError) && caller.may("view", queue);
    if (path === "/readyz") {
      const { ready, problems } = replica.health(maySee);
      return sendText(response, ready ? 200 : 503, [ready ? "ready" : "not ready", ...problems].join("\n"));
    }
    try {
      if (caller instanceof ConnectError) throw caller;
      caller.needSome("view");
      send(response, 200, METRICS_TYPE, await renderMetrics(replica, maySee));
    } catch (thrown) {
      const { code, rawMessage } = toConnectError(thrown, replica.surroundings.logger);
      sendText(response, code === Code.Unauthenticated ? 401 : code === Code.PermissionDenied ? 403 : 503, rawMessage);
    }
  };
}
