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
    .option("--ca <path>", "the server's CA, as PEM or DER (default $SUBLET_CA)")
    .option("--cert <path>", "a client certificate, as PEM or DER")
    .option("--tls-key <path>", "its key, unless the certificate's file has it too");
}

/** Runs a command against a server, and puts a failed call into words. */
export async function withServer(
  flags: ClientFlags,
  run: (options: ConnectionOptions) => Promise<void>,
): Promise<void> {
  const [{ Code, ConnectError }, { serverUrl }, { isExplained }, { readTls, tokenReader }] = await Promise.all([
    import("@connectrpc/connect"),
    import("../wire/connection.js"),
    import("../wire/connection-failures.js"),
    import("./client-files.js"),
  ]);
  let server: string;
  try {
    server = serverUrl(flags.server);
  } catch (error) {
    const source = flags.server === undefined ? "SUBLET_SERVER" : "--server";
    throw new CommandError((error as Error).message.replace("server", source));
  }
  const { tokenFile, ca = process.env.SUBLET_CA || undefined, cert, tlsKey: key } = flags;
  const token = tokenFile === undefined ? flags.token : tokenReader(tokenFile);
  const tls = readTls({ ca, cert, key }, /^https:/i.test(server));
  try {
    await run({ server, token, tls });
  } catch (error) {
    if (!(error instanceof ConnectError)) throw error;
    if (isExplained(error)) throw new CommandError(`cannot reach ${server}: ${error.rawMessage}`);
    const isLocal = error.cause !== undefined && (error.code === Code.Unavailable || error.code === Code.Internal);
    // When each of a name's addresses fails, Node's error has no message.
    const why = error.rawMessage || (error.cause as NodeJS.ErrnoException | undefined)?.code;
    throw new CommandError(isLocal ? `cannot reach ${server}: ${why}. Is it running? --server names another` : why);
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
