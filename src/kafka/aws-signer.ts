import { createRequire } from "node:module";
import { systemClock, within } from "../log/clock.js";
import { LogError } from "../log/log-error.js";
import type { Sasl } from "./credentials.js";

const PACKAGE = "aws-msk-iam-sasl-signer-js";
/** AWS's search for credentials has no limit of its own. */
const TIMEOUT_MS = 20_000;
const MAX_CAUSE_CHARS = 300;

/** The package is optional, so the build cannot rely on its types. */
type Signer = Record<
  "generateAuthToken" | "generateAuthTokenFromProfile" | "generateAuthTokenFromRole",
  (options: Record<string, string | undefined>) => Promise<{ token: string; expiryTime: number }>
>;

const require = createRequire(import.meta.url);

/** Says what to do if the signer is not installed. */
export function missingSigner(): string | undefined {
  try {
    require.resolve(PACKAGE);
    return undefined;
  } catch {
    return `aws-msk-iam needs the optional package ${PACKAGE}: install Sublet again without --omit=optional`;
  }
}

/** The region in the name or address of an MSK broker, provisioned or serverless. */
export function regionOfBroker(host: string): string | undefined {
  return /\.kafka(?:-serverless)?\.([a-z\d-]+)\.amazonaws\.com(?:\.cn)?\.?(?::\d+)?$/.exec(host.toLowerCase())?.[1];
}

/** Signs a request to connect, with the credentials that AWS's own tools would find. Fails with a LogError. */
export async function signForMsk(sasl: Sasl): Promise<{ token: string; lifeMs: number }> {
  try {
    const signed = await within(systemClock, TIMEOUT_MS, sign(sasl));
    if (signed === undefined) throw new Error(`no answer in ${TIMEOUT_MS / 1000} s`);
    const { token, expiryTime } = signed;
    if (expiryTime <= Date.now()) throw new Error("its credentials have expired");
    return { token, lifeMs: expiryTime - Date.now() };
  } catch (error) {
    const cause = String((error as Error).message).slice(0, MAX_CAUSE_CHARS);
    throw new LogError("denied", `AWS gave no credentials for kafka.sasl: ${cause}`);
  }
}

function sign({ region, profile, roleArn, roleSessionName }: Sasl): ReturnType<Signer["generateAuthToken"]> {
  // On Node 20 the SDK prints a notice about its own later versions, which would put plain text into a JSON log.
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= "true";
  const signer = require(PACKAGE) as Signer;
  const options = { region, awsProfileName: profile, awsRoleArn: roleArn, awsRoleSessionName: roleSessionName };
  if (roleArn !== undefined) return signer.generateAuthTokenFromRole(options);
  return profile === undefined ? signer.generateAuthToken(options) : signer.generateAuthTokenFromProfile(options);
}
