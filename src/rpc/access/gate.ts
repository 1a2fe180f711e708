import type { IncomingHttpHeaders } from "node:http2";
import { Code, ConnectError } from "@connectrpc/connect";
import type { Config } from "../../config/schema.js";
import type { Authenticator } from "./authenticator.js";
import { type Caller, NOBODY } from "./caller.js";
import { foreignPage } from "./origin.js";

/** Health needs no token, so it has a count of its own, and cannot use up the calls of those who have one. */
export type CallKind = "open" | "checked";

const MAX_OPEN_CALLS = 1000;

/** What every call passes before its body is read, whichever way it is served: its origin, its token, and the limit on calls. */
export class Gate {
  private readonly calls = { open: 0, checked: 0 };

  constructor(
    private readonly config: Config,
    private readonly authenticator: Authenticator,
  ) {}

  /** Why it is refused as coming from another site's page, if it is. */
  foreignPage(headers: IncomingHttpHeaders): string | undefined {
    return foreignPage(headers, this.config);
  }

  /** A promise only for a token whose signature has to be verified. It never rejects: a refusal is the result. */
  identify(kind: CallKind, { authorization }: IncomingHttpHeaders): ReturnType<Authenticator["authenticate"]> {
    return kind === "open" ? NOBODY : this.authenticator.authenticate(authorization);
  }

  /** Counts a call until `leave`, unless it gives a refusal. */
  enter(kind: CallKind, caller: Caller | ConnectError): Caller | ConnectError {
    if (caller instanceof ConnectError) return caller;
    const most = kind === "open" ? MAX_OPEN_CALLS : this.config.limits.streams;
    if (this.calls[kind] >= most)
      return new ConnectError(`this server has ${most} calls open, which is its limit`, Code.ResourceExhausted);
    this.calls[kind]++;
    return caller;
  }

  leave(kind: CallKind): void {
    this.calls[kind]--;
  }
}
