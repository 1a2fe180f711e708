import type { DescMessage, DescService, MessageInitShape, MessageShape } from "@bufbuild/protobuf";
import { Code, ConnectError, createContextKey, type HandlerContext, type ServiceImpl } from "@connectrpc/connect";
import type { Logger } from "pino";
import { systemClock } from "../log/clock.js";
import { type Caller, NOBODY } from "./access/caller.js";
import type { DirectStream } from "./direct-stream.js";
import { toConnectError } from "./errors.js";

/** What a method knows of its call. */
export interface Call {
  readonly caller: Caller;
  /** Aborts when the caller goes, its deadline passes or its token expires. */
  readonly signal: AbortSignal;
  readonly isJson: boolean;
  /** Only for Pull, Settle and links. With it, the requests of a two-way stream come through it alone. */
  readonly direct: DirectStream | undefined;
}

type Method<Kind, I extends DescMessage, O extends DescMessage> = (
  request: Kind extends "bidi_streaming" ? AsyncIterable<MessageShape<I>> : MessageShape<I>,
  call: Call,
) => Kind extends "unary" ? MessageInitShape<O> | Promise<MessageInitShape<O>> : AsyncIterable<MessageInitShape<O>>;

export type Methods<S extends DescService> = {
  [Name in keyof S["method"]]: Method<
    S["method"][Name]["methodKind"],
    S["method"][Name]["input"],
    S["method"][Name]["output"]
  >;
};

/** A call's caller, or why it has been refused. */
export const CALLER = createContextKey<Caller | ConnectError>(NOBODY);

export const DIRECT = createContextKey<DirectStream | undefined>(undefined);

type AnyMethod = (input: unknown, call: Call) => unknown;

/** Gives each method its Call, and translates its errors. An interceptor would do, at a cost on every message. */
export function implement<S extends DescService>(service: S, methods: Methods<S>, logger: Logger): ServiceImpl<S> {
  const entries = service.methods.map(({ localName, methodKind }) => {
    const method = (methods as unknown as Record<string, AnyMethod>)[localName] as AnyMethod;
    const unary = async (input: unknown, context: HandlerContext): Promise<unknown> => {
      try {
        return await method(input, callOf(context));
      } catch (error) {
        throw toConnectError(error, logger);
      }
    };
    async function* streaming(input: unknown, context: HandlerContext): AsyncIterable<unknown> {
      try {
        yield* method(input, callOf(context)) as AsyncIterable<unknown>;
      } catch (error) {
        throw toConnectError(error, logger);
      }
    }
    return [localName, methodKind === "unary" ? unary : streaming];
  });
  return Object.fromEntries(entries) as ServiceImpl<S>;
}

function callOf({ values, signal, requestHeader }: HandlerContext): Call {
  const caller = values.get(CALLER);
  if (caller instanceof ConnectError) throw caller;
  const isJson = /json/i.test(requestHeader.get("content-type") ?? "");
  const direct = values.get(DIRECT);
  const { expiresAtMs } = caller.options;
  if (expiresAtMs === undefined || signal.aborted) return { caller, signal, isJson, direct };
  const controller = new AbortController();
  const cancel = systemClock.after(expiresAtMs - Date.now(), () =>
    controller.abort(new ConnectError("the token has expired", Code.Unauthenticated)),
  );
  signal.addEventListener("abort", () => {
    cancel();
    controller.abort(signal.reason);
  });
  return { caller, signal: controller.signal, isJson, direct };
}
