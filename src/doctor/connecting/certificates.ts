import { Socket } from "node:net";
import {
  type ConnectionOptions,
  createSecureContext,
  type DetailedPeerCertificate,
  type PeerCertificate,
  TLSSocket,
} from "node:tls";
import { roughDuration } from "../wording.js";

const MAX_CHAIN = 10;
const NOTICE_MS = 30 * 86_400_000;
/** Certificates that are renewed by machine are short-lived, and are replaced with a third of their life left. */
const NOTICE_SHARE = 1 / 4;

export interface Validity {
  readonly state: "valid" | "expiring" | "expired" | "early";
  readonly text: string;
}

/** The certificate that these options would show a broker. Throws if they cannot be used. */
export function ownCertificate(options: ConnectionOptions): PeerCertificate | undefined {
  const socket = new TLSSocket(new Socket(), { secureContext: createSecureContext(options) });
  const certificate = socket.getCertificate();
  socket.destroy();
  return certificate !== null && "valid_to" in certificate ? certificate : undefined;
}

/** That of the certificate in the chain that is worst off. */
export function validityOf(leaf: PeerCertificate): Validity {
  const all = chainOf(leaf).map(validityOfOne);
  const worst = (["expired", "early", "expiring"] as const).flatMap((state) =>
    all.filter((each) => each.state === state),
  );
  return worst[0] ?? validityOfOne(leaf);
}

/** Who signed the last certificate that the broker sent, which is the CA to trust. */
export function rootIssuer(leaf: PeerCertificate): string {
  return nameOf((chainOf(leaf).at(-1) ?? leaf).issuer);
}

export function hostNames({ subjectaltname, subject }: PeerCertificate): string {
  return subjectaltname ?? nameOf(subject);
}

/** The user that Kafka takes a certificate for, unless the broker has mapping rules. Undefined if that is not plain. */
export function principalOf({ subject }: PeerCertificate): string | undefined {
  const parts: [string, unknown][] = Object.entries(subject ?? {});
  const isPlain = parts.every(
    ([key, value]) => /^(CN|OU|O|L|ST|C)$/.test(key) && typeof value === "string" && /^[\w .*@-]+$/.test(value),
  );
  return isPlain && parts.length > 0
    ? parts
        .map(([key, value]) => `${key}=${value}`)
        .reverse()
        .join(",")
    : undefined;
}

function chainOf(leaf: PeerCertificate): PeerCertificate[] {
  const chain = [leaf];
  for (let last = leaf; chain.length < MAX_CHAIN; chain.push(last)) {
    const issuer = (last as Partial<DetailedPeerCertificate>).issuerCertificate;
    if (issuer === undefined || chain.includes(issuer)) break;
    last = issuer;
  }
  return chain;
}

function validityOfOne({ subject, valid_from, valid_to }: PeerCertificate): Validity {
  const [fromMs, toMs, nowMs] = [Date.parse(valid_from), Date.parse(valid_to), Date.now()];
  const name = nameOf(subject);
  if (nowMs > toMs) return { state: "expired", text: `${name} expired on ${valid_to}` };
  if (nowMs < fromMs) return { state: "early", text: `${name} is not valid before ${valid_from}` };
  const isNear = toMs - nowMs < Math.min(NOTICE_MS, (toMs - fromMs) * NOTICE_SHARE);
  return { state: isNear ? "expiring" : "valid", text: `${name} expires in ${roughDuration(toMs - nowMs)}` };
}

function nameOf(name: PeerCertificate["subject"] | undefined): string {
  return name?.CN ? `CN=${name.CN}` : name?.O ? `O=${name.O}` : "an unnamed certificate";
}
