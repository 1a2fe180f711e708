import { connect, isIP, type Socket } from "node:net";
import { type ConnectionOptions, connect as connectTls, type DetailedPeerCertificate } from "node:tls";
import type { Address } from "../core/address.js";
import { ByteReader } from "../core/records/byte-reader.js";
import { Code } from "./error-codes.js";
import { type ApiVersions, Encoder } from "./kafkajs/internals.js";

export interface Answered {
  readonly kind: "answered";
  readonly versions: ApiVersions;
  /** The SASL mechanisms on offer. Empty if the port has no sign-in, and undefined if it would not say. */
  readonly mechanisms: readonly string[] | undefined;
  readonly certificate: DetailedPeerCertificate | undefined;
}

export interface Unanswered {
  readonly kind: "unanswered";
  readonly stage: "lookup" | "connect" | "handshake" | "request";
  /** "silent", "closed", "foreign" for another protocol's bytes, or Node's code for the error. */
  readonly cause: string;
  readonly certificate: DetailedPeerCertificate | undefined;
}

export type Greeting = Answered | Unanswered;

export interface GreetingOptions {
  readonly clientId: string;
  readonly tls: ConnectionOptions | undefined;
  /** As Kafka spells it. Brokers list all theirs whichever is named, but log a failure if they lack it. */
  readonly mechanism: string;
  /** For the whole greeting, from looking the name up on. */
  readonly timeoutMs: number;
}

const API_VERSIONS = 18;
const SASL_HANDSHAKE = 17;
const MAX_PORT = 65_535;
const SIZE_BYTES = 4;
const CORRELATION_BYTES = 4;
/** Both answers take under 1 KiB. Another protocol's first bytes, read as a length, are far above this. */
const MAX_ANSWER_BYTES = 64 * 1024;

/**
 * Asks a port the two things that Kafka tells anyone: its versions, and how to sign in. It sends no password or
 * token, and says how far it got, which a `Connection` does not.
 */
export function greet(address: Address, { clientId, tls, mechanism, timeoutMs }: GreetingOptions): Promise<Greeting> {
  // A broker can advertise any number, and Node throws for one that is no port.
  if (address.port < 1 || address.port > MAX_PORT)
    return Promise.resolve({
      kind: "unanswered",
      stage: "connect",
      cause: "there is no such port",
      certificate: undefined,
    });
  return new Promise((resolve) => {
    let stage: Unanswered["stage"] = isIP(address.host) ? "connect" : "lookup";
    let certificate: DetailedPeerCertificate | undefined;
    let versions: ApiVersions | undefined;
    let received = Buffer.alloc(0);

    const finish = (greeting: Greeting): void => {
      clearTimeout(timer);
      socket.destroy();
      resolve(greeting);
    };
    const stop = (cause: string): void =>
      finish(
        versions === undefined
          ? { kind: "unanswered", stage, cause, certificate }
          : { kind: "answered", versions, mechanisms: undefined, certificate },
      );
    const start = (): void => {
      stage = "request";
      socket.write(request(API_VERSIONS, 0, clientId));
    };
    const take = (answer: ByteReader): void => {
      if (answer.int32() !== (versions === undefined ? API_VERSIONS : SASL_HANDSHAKE)) stop("foreign");
      else if (versions !== undefined)
        finish({ kind: "answered", versions, mechanisms: readMechanisms(answer), certificate });
      else {
        versions = readVersions(answer);
        const handshake = versions[SASL_HANDSHAKE];
        if (handshake === undefined) stop("closed");
        else socket.write(request(SASL_HANDSHAKE, Math.min(1, handshake.maxVersion), clientId, mechanism));
      }
    };

    const secure = tls && connectTls({ ...address, ...tls, servername: isIP(address.host) ? undefined : address.host });
    const socket: Socket = secure ?? connect(address);
    // Timers run before input is read, and a busy process must not call a port silent whose answer has arrived.
    const timer = setTimeout(() => setImmediate(stop, "silent"), timeoutMs);
    socket.on("lookup", (error) => {
      if (!error) stage = "connect";
    });
    socket.on("connect", () => {
      if (secure === undefined) start();
      else stage = "handshake";
    });
    secure?.on("secureConnect", () => {
      certificate = secure.getPeerCertificate(true);
      start();
    });
    socket.on("error", (error: NodeJS.ErrnoException) => stop(error.code ?? "closed"));
    socket.on("close", () => stop("closed"));
    socket.on("data", (bytes: Buffer) => {
      received = Buffer.concat([received, bytes]);
      if (received.length < SIZE_BYTES) return;
      const size = received.readInt32BE();
      if (size < CORRELATION_BYTES || size > MAX_ANSWER_BYTES) return stop("foreign");
      if (received.length < SIZE_BYTES + size) return;
      const answer = new ByteReader(received, SIZE_BYTES, SIZE_BYTES + size);
      received = Buffer.alloc(0);
      try {
        take(answer);
      } catch (error) {
        if (!(error instanceof RangeError)) throw error;
        stop("foreign");
      }
    });
  });
}

/** Each is sent once, so its key serves as its correlation id. */
function request(apiKey: number, version: number, clientId: string, text?: string): Buffer {
  const out = new Encoder().writeInt16(apiKey).writeInt16(version).writeInt32(apiKey).writeString(clientId);
  if (text !== undefined) out.writeString(text);
  return new Encoder().writeBytes(out.buffer).buffer;
}

function readVersions(answer: ByteReader): ApiVersions {
  // An echo of the request has the right correlation id, and fails here.
  if (answer.int16() !== Code.NONE) throw new RangeError("every broker has version 0");
  return Object.fromEntries(
    answer.array(() => [answer.int16(), { minVersion: answer.int16(), maxVersion: answer.int16() }]),
  );
}

function readMechanisms(answer: ByteReader): string[] | undefined {
  const code = answer.int16();
  if (code === Code.ILLEGAL_SASL_STATE) return [];
  const offered = answer.array(() => answer.string());
  return (code === Code.NONE || code === Code.UNSUPPORTED_SASL_MECHANISM) && offered.length > 0 ? offered : undefined;
}
