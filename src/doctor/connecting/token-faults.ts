import { bearerToken } from "../../kafka/bearer-token.js";
import { type Sasl, wireMechanism } from "../../kafka/credentials.js";
import { systemClock, within } from "../../log/clock.js";
import { asLogError } from "../../log/log-error.js";
import { type About, type Fault, findingsOf } from "../finding.js";
import { MSK_IAM } from "./sign-in-faults.js";

const { problem } = findingsOf("sign-in");

/** Gets the token before a connection does, so that its source's failure is not taken for Kafka's. The connection reuses it. */
export async function tokenFault(about: About, sasl: Sasl, timeoutMs: number): Promise<Fault | undefined> {
  if (wireMechanism(sasl) !== "oauthbearer") return undefined;
  const token = await within(systemClock, timeoutMs, bearerToken(sasl).catch(asLogError));
  if (typeof token === "string") return undefined;
  const [what, cure] = sourceOf(sasl);
  const detail = token?.message ?? `no answer in ${timeoutMs / 1000} s`;
  return problem({ ...about, detail }, `${what}, so no sign-in was tried.`, cure);
}

function sourceOf({ mechanism, tokenUrl, profile, roleArn }: Sasl): [what: string, cure: string] {
  if (tokenUrl !== undefined)
    return [
      "The token URL gave no token",
      "Check that kafka.sasl.tokenUrl is the issuer's token endpoint and can be reached from here, and that the issuer takes kafka.sasl.username, password and scope.",
    ];
  if (mechanism !== MSK_IAM)
    return ["The token file gave no token", "Correct kafka.sasl.tokenFile, or start whatever writes the token there."];
  const what = "AWS gave no credentials";
  if (roleArn !== undefined)
    return [what, "Check that this machine has AWS credentials, and that they may assume kafka.sasl.roleArn."];
  if (profile !== undefined)
    return [what, "Correct kafka.sasl.profile, or give that profile working credentials in AWS's files."];
  return [what, "Give this process AWS credentials: a role, AWS's variables, or a profile in kafka.sasl.profile."];
}
