import type { Replica } from "../cluster/replica.js";
import type { Handler, Response } from "./listener.js";

export function send(
  response: Response,
  status: number,
  type: string,
  body: string | Buffer,
  headers: Record<string, string> = {},
): void {
  response.writeHead(status, {
    "content-type": type,
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
    ...headers,
  });
  response.end(body);
}

export function sendText(response: Response, status: number, text: string): void {
  send(response, status, "text/plain; charset=utf-8", `${text}\n`);
}

/** What the port serves besides RPCs. */
export function plainRoutes(replica: Replica): Handler {
  return (request, response) => {
    const [path] = (request.url ?? "").split("?", 1);
    if (path === "/healthz") sendText(response, 200, "ok");
    else if (path === "/readyz") {
      const { ready, problems } = replica.health();
      sendText(response, ready ? 200 : 503, [ready ? "ready" : "not ready", ...problems].join("\n"));
    } else sendText(response, 404, "there is no such route or method");
  };
}
