import { expect, onTestFailed, onTestFinished } from "vitest";
import { type ServerOptions, ServerProcess } from "./server-process.js";

/** Starts a server that lasts as long as the test, and fails the test if it crashes or logs a bug. */
export function launch(options: ServerOptions) {
  const server = new ServerProcess(options);
  onTestFailed(() =>
    console.error(
      server.logs
        .slice(-30)
        .map((line) => JSON.stringify(line))
        .join("\n"),
      server.stderr,
    ),
  );
  onTestFinished(async () => {
    await server.signal("SIGKILL");
    expect(server.stderr).toBe("");
    expect(server.logs.filter((line) => "err" in line)).toEqual([]);
  });
  return server.listening();
}

/** A ready server with one queue, named after its topic. */
export async function serveOn(
  brokers: string,
  topic: string,
  policy: object = {},
  settings: Omit<ServerOptions, "brokers"> = {},
) {
  const server = await launch({ brokers, queues: { [topic]: { topics: [topic], ...policy } }, ...settings });
  return server.ready();
}

/** Ends a server with the signal, and starts another with the same settings. */
export async function restart(server: ServerProcess, signal: NodeJS.Signals, changes: object = {}) {
  await server.signal(signal);
  return (await launch({ ...server.options, ...changes })).ready();
}
