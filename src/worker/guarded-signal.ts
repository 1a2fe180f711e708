import { callListener } from "./warnings.js";

type Listener = Parameters<AbortSignal["addEventListener"]>[1];
type Guard = (this: AbortSignal, event: Event) => void;

const guards = new WeakMap<object, Guard>();

function guardOf(listener: Listener): Listener {
  if (Object(listener) !== listener) return listener;
  const guard: Guard =
    guards.get(listener) ??
    function (event) {
      callListener("abort", () =>
        typeof listener === "function" ? listener.call(this, event) : listener.handleEvent(event),
      );
    };
  guards.set(listener, guard);
  return guard;
}

function guarded(method: "addEventListener" | "removeEventListener"): PropertyDescriptor {
  function value(this: AbortSignal, type: string, listener: Listener, options?: EventListenerOptions): void {
    AbortSignal.prototype[method].call(this, type, guardOf(listener), options);
  }
  return { value, writable: true, configurable: true };
}

const METHODS = { addEventListener: guarded("addEventListener"), removeEventListener: guarded("removeEventListener") };

/** Node makes an uncaught exception of whatever an abort listener throws. On this one's signal it is a warning. */
export function createGuardedController(): AbortController {
  const controller = new AbortController();
  Object.defineProperties(controller.signal, METHODS);
  return controller;
}
