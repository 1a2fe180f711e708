import { type Command, InvalidArgumentError } from "commander";
import { ValueError } from "../config/units.js";
import type { ConnectionOptions } from "../worker/connection.js";
import { CommandError } from "./terminal.js";

export interface ClientFlags {
  readonly server?: string;
}

export function addClientOptions(command: Command): Command {
  return command.option("--server <url>", "the server (default $SUBLET_SERVER, or http://127.0.0.1:7468)");
}

/** Runs a command against a server, and puts a failed call into words. */
export async function withServer(
  flags: ClientFlags,
  run: (options: ConnectionOptions) => Promise<void>,
): Promise<void> {
  const [{ Code, ConnectError }, { serverUrl }] = await Promise.all([
    import("@connectrpc/connect"),
    import("../worker/connection.js"),
  ]);
  let server: string;
  try {
    server = serverUrl(flags.server);
  } catch (error) {
    throw new CommandError(`--${(error as Error).message}`);
  }
  try {
    await run({ server });
  } catch (error) {
    if (!(error instanceof ConnectError)) throw error;
    const isLocal = error.cause !== undefined && (error.code === Code.Unavailable || error.code === Code.Internal);
    throw new CommandError(
      isLocal ? `cannot reach ${server}: ${error.rawMessage}. Is it running? --server names another` : error.rawMessage,
    );
  }
}

/** Makes one of the settings' parsers into a flag's. */
export function asArgument<T>(parse: (text: string) => T): (text: string) => T {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw error instanceof ValueError ? new InvalidArgumentError(error.message) : error;
    }
  };
}
