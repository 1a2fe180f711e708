import { type Command, InvalidArgumentError } from "commander";
import { ValueError } from "../config/units.js";
import type { ConnectionOptions } from "../wire/connection.js";
import { CommandError } from "./terminal.js";

export interface ClientFlags {
  readonly server?: string;
  readonly token?: string;
  readonly tokenFile?: string;
  readonly ca?: string;
  readonly cert?: string;
  readonly tlsKey?: string;
}

export function addClientOptions(command: Command): Command {
  return command
    .option("--server <url>", "the server (default $SUBLET_SERVER, or http://127.0.0.1:7468)")
    .option("--token <token>", "the token; $SUBLET_TOKEN keeps it out of the process list")
    .option("--token-file <path>", "a file with the token, read before each call")
    .option("--ca <path>", "the server's CA, as PEM (default $SUBLET_CA)")
    .option("--cert <path>", "a client certificate, as PEM")
    .option("--tls-key <path>", "its key, as PEM");
}

/** Runs a command against a server, and puts a failed call into words. */
export async function withServer(
  flags: ClientFlags,
  run: (options: ConnectionOptions) => Promise<void>,
): Promise<void> {
  const [{ Code, ConnectError }, { serverUrl }] = await Promise.all([
    import("@connectrpc/connect"),
    import("../wire/connection.js"),
  ]);
  let server: string;
  try {
    server = serverUrl(flags.server);
  } catch (error) {
    throw new CommandError(`--${(error as Error).message}`);
  }
  const { tokenFile, ca = process.env.SUBLET_CA || undefined, cert, tlsKey } = flags;
  const { readSmallFile } = await import("../config/small-file.js");
  const read = (path: string | undefined): Buffer | undefined => (path === undefined ? undefined : readSmallFile(path));
  read(tokenFile);
  try {
    await run({
      server,
      token: tokenFile === undefined ? flags.token : () => String(read(tokenFile)),
      tls: { ca: read(ca), cert: read(cert), key: read(tlsKey) },
    });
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
