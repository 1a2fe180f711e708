import { type Sasl, wireMechanism } from "../../kafka/credentials.js";
import type { LogError } from "../../log/log-error.js";
import { type About, type Fault, findingsOf } from "../finding.js";
import { listed } from "../wording.js";

const { problem } = findingsOf("sign-in");

export const MSK_IAM = "aws-msk-iam";
/** By Kafka's names, the values of `kafka.sasl.mechanism`. */
const SETTINGS = new Map([
  ["SCRAM-SHA-512", "scram-sha-512"],
  ["SCRAM-SHA-256", "scram-sha-256"],
  ["PLAIN", "plain"],
  ["AWS_MSK_IAM", MSK_IAM],
  ["OAUTHBEARER", "oauthbearer"],
]);

/** What to ask a broker for. With no sign-in, any name makes it list its mechanisms. */
export function mechanismToAsk(sasl: Sasl | undefined): string {
  return sasl === undefined ? "PLAIN" : wireMechanism(sasl).toUpperCase();
}

/** What can be told before any credential is sent. `offered` is empty for a port with no sign-in. */
export function mechanismFault(about: About, sasl: Sasl | undefined, offered: readonly string[]): Fault | undefined {
  if (offered.length === 0)
    return (
      sasl &&
      problem(
        about,
        "The settings have a sign-in, and this port takes none.",
        "Give kafka.brokers the port of the broker's SASL listener, or take kafka.sasl out.",
      )
    );
  if (sasl !== undefined && offered.includes(mechanismToAsk(sasl))) return undefined;
  const usable = [...SETTINGS].flatMap(([name, setting]) => (offered.includes(name) ? [setting] : []));
  return problem(
    { ...about, detail: `it offers ${listed(offered)}` },
    sasl === undefined
      ? "The port wants a sign-in, and the settings have none."
      : `The port does not offer the mechanism ${sasl.mechanism}.`,
    usable.length === 0
      ? "Sublet has none of those. Use another listener, or add SCRAM-SHA-512 to the broker's sasl.enabled.mechanisms."
      : `Set kafka.sasl.mechanism to ${listed(usable, "or")}, with the credentials for it.`,
  );
}

/** A connection's errors have no secret in them. */
export function signInFault(about: About, sasl: Sasl, error: LogError): Fault {
  const detailed = { ...about, detail: error.message };
  if (error.kind !== "denied")
    return problem(
      detailed,
      "Signing in did not finish.",
      "Read the broker's log, and check that it can reach whatever it checks credentials with.",
    );
  return problem(detailed, "The sign-in was refused.", cureFor(sasl.mechanism));
}

function cureFor(mechanism: string): string {
  if (mechanism === MSK_IAM)
    return "Check the AWS credentials and the region, and that the IAM policy allows kafka-cluster:Connect.";
  if (mechanism === "oauthbearer")
    return "Check the token or the OAuth client in kafka.sasl, and that the broker expects the token's issuer, audience and scope. If the service wants SASL extensions, such as a cluster or a pool, set kafka.sasl.extensions.";
  const scram = mechanism.startsWith("scram")
    ? ` Kafka keeps a password for each mechanism, so the user needs one for ${mechanism.toUpperCase()}.`
    : "";
  return `Correct kafka.sasl.username and kafka.sasl.password.${scram}`;
}
