import type { ConnectionOptions } from "node:tls";
import { isLoopback } from "../../config/addresses.js";
import { type Address, formatAddress } from "../../core/address.js";
import { type Answered, greet, type Unanswered } from "../../kafka/greeting.js";
import type { ConnectionSettings } from "../../kafka/kafkajs/connection.js";
import type { ApiVersions } from "../../kafka/kafkajs/internals.js";
import { type Metadata, metadataCall } from "../../kafka/metadata-call.js";
import { LogError } from "../../log/log-error.js";
import { Line } from "../asking/line.js";
import { type Fault, type Finding, findingsOf } from "../finding.js";
import { reachFault } from "./reach-faults.js";
import { mechanismFault, mechanismToAsk, signInFault } from "./sign-in-faults.js";
import { spokeTls, tlsFault, tlsMissing, tlsUnwanted, trustedCertificate } from "./tls-faults.js";
import { tokenFault } from "./token-faults.js";

export interface Approach {
  readonly settings: ConnectionSettings;
  /** What `settings.tls` comes to. */
  readonly tls: ConnectionOptions | undefined;
  readonly hasOwnCertificate: boolean;
  readonly giveUpAtMs: number;
}

/** How far one address let us in. `passed` are the findings of the steps that worked. */
export type Visit = { readonly address: Address; readonly passed: readonly Finding[] } & (
  | { readonly kind: "failed"; readonly fault: Fault }
  | { readonly kind: "entered"; readonly line: Line; readonly metadata: Metadata; readonly versions: ApiVersions }
);

export type Entered = Extract<Visit, { kind: "entered" }>;

/** Enough to see a certificate. No client certificate goes with it. */
const UNTRUSTING: ConnectionOptions = { rejectUnauthorized: false };
const CLEAR_MECHANISMS = ["PLAIN", "OAUTHBEARER"];

const reach = findingsOf("reach");
const signIn = findingsOf("sign-in");

/** Takes at most three of the settings' timeouts. Credentials go only through a `Line`, which obeys the settings. */
export async function visit(address: Address, approach: Approach): Promise<Visit> {
  const { settings, tls, giveUpAtMs } = approach;
  const about = { subject: formatAddress(address) };
  const passed: Finding[] = [];
  const failed = (fault: Fault): Visit => ({ kind: "failed", address, passed, fault });

  const greeting = await greetWith(address, settings, tls);
  if (greeting.kind === "unanswered") {
    const fault = await explain(address, approach, greeting);
    if (fault.check !== "reach") passed.push(reach.ok(about, "The port takes connections."));
    return failed(fault);
  }
  passed.push(
    reach.ok(about, "Kafka answers."),
    greeting.certificate === undefined
      ? findingsOf("tls").ok(about, "Neither the settings nor the port use TLS.")
      : trustedCertificate(about, greeting.certificate),
  );
  const mismatch = greeting.mechanisms && mechanismFault(about, settings.sasl, greeting.mechanisms);
  if (mismatch !== undefined) return failed(mismatch);
  const noToken = settings.sasl && (await tokenFault(about, settings.sasl, settings.requestTimeoutMs));
  if (noToken !== undefined) return failed(noToken);

  const line = new Line(address, settings, giveUpAtMs);
  const metadata = await line.ask(metadataCall([]));
  if (metadata instanceof LogError || metadata.brokers.size === 0) {
    line.close();
    return failed(entryFault(address, settings, metadata));
  }
  passed.push(signedIn(address, settings));
  return { kind: "entered", address, passed, line, metadata, versions: greeting.versions };
}

function greetWith(
  address: Address,
  settings: ConnectionSettings,
  tls: ConnectionOptions | undefined,
): Promise<Answered | Unanswered> {
  const { clientId, sasl, requestTimeoutMs: timeoutMs } = settings;
  return greet(address, { clientId, tls, mechanism: mechanismToAsk(sasl), timeoutMs });
}

/** Tries the port the other way, with TLS or without, to tell a wrong setting from a wrong port. */
async function explain(
  address: Address,
  { settings, hasOwnCertificate }: Approach,
  failure: Unanswered,
): Promise<Fault> {
  const about = { subject: formatAddress(address) };
  const { tls } = settings;
  if (failure.stage === "lookup" || failure.stage === "connect") return reachFault(about, failure);
  if (tls === undefined)
    return spokeTls(await greetWith(address, settings, UNTRUSTING)) ? tlsMissing(about) : reachFault(about, failure);
  if (failure.stage === "request")
    return tlsFault(about, failure, failure.certificate, tls, hasOwnCertificate) ?? reachFault(about, failure);
  const [untrusting, plain] = await Promise.all(
    [UNTRUSTING, undefined].map((way) => greetWith(address, settings, way)),
  );
  if (plain?.kind === "answered") return tlsUnwanted(about);
  return tlsFault(about, failure, untrusting?.certificate, tls, hasOwnCertificate) ?? reachFault(about, failure);
}

function entryFault(address: Address, { sasl }: ConnectionSettings, answer: Metadata | LogError): Fault {
  const about = { subject: formatAddress(address) };
  if (!(answer instanceof LogError))
    return reach.problem(about, "Kafka lists no brokers.", "Wait for it to start, and read its log if it does not.");
  const detailed = { ...about, detail: answer.message };
  if (answer.kind === "refused")
    return findingsOf("versions").problem(
      detailed,
      "The port lacks a request that every client needs.",
      "Give kafka.brokers a broker's port, and not a controller's. The broker must be Kafka 0.11 or later.",
    );
  if (sasl !== undefined) return signInFault(about, sasl, answer);
  return reach.problem(
    detailed,
    "Kafka greets, and then does not list its brokers.",
    "Read the broker's log. If it wants a sign-in, set kafka.sasl.",
  );
}

function signedIn(address: Address, { sasl, tls }: ConnectionSettings): Finding {
  const about = { subject: formatAddress(address) };
  if (sasl === undefined) return signIn.ok(about, "The port asks for no password or token.");
  if (tls !== undefined || isLoopback(address.host) || !CLEAR_MECHANISMS.includes(mechanismToAsk(sasl)))
    return signIn.ok(about, `Signing in with ${sasl.mechanism} works.`);
  return signIn.warning(
    about,
    "Signing in works, but the password or token crosses the network in the clear.",
    "Give kafka.brokers the port of a SASL_SSL listener, and set kafka.tls: true.",
  );
}
