// What a JavaScript handler can do at its worst. `says` has the words that its nack must have. With none, the job is acked.

const throwing = (make, ...says) => ({
  says,
  act() {
    throw make();
  },
});
const withMessage = (message) => Object.assign(new TypeError(), { message });
const trap = () => {
  throw new Error("a trap");
};

function revoked() {
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  return proxy;
}

function circular() {
  const error = new Error("round");
  error.cause = new Error("and round", { cause: error });
  return error;
}

function freezeDeeply(object) {
  if (Object(object) !== object || ArrayBuffer.isView(object) || Object.isFrozen(object)) return;
  Object.freeze(object);
  for (const name of Reflect.ownKeys(object)) freezeDeeply(object[name]);
}

export const MISBEHAVIOURS = {
  "an Error whose message is undefined": throwing(() => withMessage(undefined), "TypeError"),
  "an Error whose message is an object": throwing(() => withMessage({ status: 503 }), "TypeError", "status: 503"),
  "an Error with only a code": throwing(() => Object.assign(new Error(), { code: "ECONNRESET" }), "ECONNRESET"),
  "an object with no prototype": throwing(() => Object.assign(Object.create(null), { status: 429 }), "status: 429"),
  "a plain object with a message": throwing(() => ({ message: "out of stock" }), "out of stock"),
  "an AggregateError": throwing(() => new AggregateError([new Error("first"), new Error("second")]), "first; second"),
  "causes of causes": throwing(() => new Error("a", { cause: new Error("b", { cause: "c" }) }), "a: b: c"),
  "a circle of causes": throwing(circular, "round: and round"),
  "a long message and a cause": throwing(() => new Error("x".repeat(5e6), { cause: "the disk" }), "xxx: the disk"),
  "half a character": throwing(() => new Error("cut \ud83d"), "cut \ufffd"),
  undefined: throwing(() => undefined, "undefined"),
  "an empty string": throwing(() => "", "no message"),
  "a symbol": throwing(() => Symbol("odd"), "Symbol(odd)"),
  "a revoked Proxy": throwing(revoked, "Proxy"),
  "a getter that throws": throwing(() => Object.defineProperty(new RangeError(), "message", { get: trap }), "Range"),
  "a rejection with no reason": { says: ["undefined"], act: () => Promise.reject() },
  // biome-ignore lint/suspicious/noThenProperty: that is the misbehaviour
  "a thenable that throws": { says: ["a trap"], act: () => ({ then: trap }) },
  "a reject with an Error": { says: ["no: why"], act: (job) => job.reject(new Error("no", { cause: "why" })) },
  "a reject with no prototype": { says: ["prototype"], act: (job) => job.reject(Object.create(null)) },
  "a retry with a bigint": { says: ["asked for a retry"], act: (job) => job.retry({ delayMs: 5n }) },
  "a retry with null": { says: ["asked for a retry"], act: (job) => job.retry(null) },
  "a retry with no number": { says: ["delayMs must be"], act: (job) => job.retry({ delayMs: "soon" }) },
  "a frozen job": { act: freezeDeeply },
  "fields of its own on the job": {
    act: (job) => void Object.assign(job, { stage: "ended", verdict: 1n, lease: null, heldIndex: 7, value: 0 }),
  },
  "a job behind a Proxy": { act: (job) => void new Proxy(job, {}).topic },
  "a value that is sent away": {
    act({ value }) {
      try {
        structuredClone(value, { transfer: [value.buffer] });
      } catch {
        // Node 20 copies it, and later versions refuse.
      }
    },
  },
};
