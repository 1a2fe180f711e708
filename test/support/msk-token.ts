import { createHash, createHmac } from "node:crypto";

const sha256 = (text: string) => createHash("sha256").update(text).digest("hex");
const hmac = (key: string | Buffer, text: string) => createHmac("sha256", key).update(text).digest();

/**
 * Checks a token as MSK is documented to: it is a URL for `kafka-cluster:Connect`, signed with AWS's Signature
 * Version 4. Gives the id of the key that signed it, or undefined.
 */
export function signerOfMskToken(token: string, region: string, secrets: Record<string, string>) {
  const text = Buffer.from(token, "base64url").toString();
  if (!text.startsWith(`https://kafka.${region}.amazonaws.com/?`)) return undefined;
  const { host, searchParams: query } = new URL(text);
  const [keyId, ...scope] = (query.get("X-Amz-Credential") ?? "").split("/");
  const signed = [...query]
    .filter(([name]) => name !== "X-Amz-Signature" && name !== "User-Agent")
    .map((pair) => pair.map(encodeURIComponent).join("="));
  const request = ["GET", "/", signed.sort().join("&"), `host:${host}`, "", "host", sha256("")].join("\n");
  const key = [scope[0], region, "kafka-cluster", "aws4_request"].reduce<string | Buffer>(
    hmac,
    `AWS4${secrets[keyId]}`,
  );
  const signature = hmac(
    key,
    ["AWS4-HMAC-SHA256", query.get("X-Amz-Date"), scope.join("/"), sha256(request)].join("\n"),
  );
  const isSound =
    query.get("Action") === "kafka-cluster:Connect" && query.get("X-Amz-Signature") === signature.toString("hex");
  return isSound ? keyId : undefined;
}
