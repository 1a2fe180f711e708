import type { ConnectionOptions, PeerCertificate } from "node:tls";
import type { Config } from "../config/schema.js";
import { formatAddress } from "../core/address.js";
import { stopRenewing } from "../kafka/bearer-token.js";
import { type Sasl, tlsOptions } from "../kafka/credentials.js";
import { quoteKafka } from "../kafka/error-codes.js";
import { survey } from "./asking/survey.js";
import { ownCertificate, principalOf } from "./connecting/certificates.js";
import { type Entry, enterCluster } from "./connecting/enter-cluster.js";
import { MSK_IAM } from "./connecting/sign-in-faults.js";
import { judgeOwnCertificate } from "./connecting/tls-faults.js";
import { CHECKS, type Finding, findingsOf, isFault } from "./finding.js";
import { judgeAcls } from "./judging/acls.js";
import { judgeOwnTopics } from "./judging/own-topics.js";
import { judgeReplication } from "./judging/replication.js";
import { judgeRetention } from "./judging/retention.js";
import { judgeSettings } from "./judging/settings.js";
import { judgeVersions } from "./judging/versions.js";
import { KafkaTools, SOME_USER } from "./kafka-tools.js";

/** For one step, such as a greeting or a request. `kafka.requestTimeout` can only shorten it. */
const MAX_STEP_MS = 10_000;
/** For all requests together. What has not been asked by then is reported as unchecked. */
const MAX_TOTAL_MS = 120_000;

/** Checks settings against the cluster, and changes nothing there. `published` are more topics to check Write on. */
export async function examine(config: Config, published: readonly string[] = []): Promise<Finding[]> {
  const findings = await runChecks(config, published);
  const { config: clientFile } = config.kafka;
  return clientFile === undefined ? findings : findings.map((finding) => namingClientFile(finding, clientFile));
}

/** Someone who gave a client's file has never written the keys that a cure names. */
function namingClientFile(finding: Finding, path: string): Finding {
  if (!isFault(finding) || !/kafka\.(tls|sasl)\b/.test(finding.cure)) return finding;
  const note = `The client's file ${path} gives kafka.tls and kafka.sasl, as security.protocol, ssl.* and sasl.*, so change them there unless you set them elsewhere.`;
  return { ...finding, cure: `${note} ${finding.cure}` };
}

async function runChecks(config: Config, published: readonly string[]): Promise<Finding[]> {
  const { brokers, tls, sasl, requestTimeout } = config.kafka;
  let options: ConnectionOptions | undefined;
  let certificate: PeerCertificate | undefined;
  try {
    options = tls && tlsOptions(tls);
    certificate = options && ownCertificate(options);
  } catch (error) {
    const about = { subject: "kafka.tls", detail: quoteKafka((error as Error).message) };
    return complete([
      findingsOf("tls").problem(
        about,
        "The TLS files cannot be used.",
        "Check that each can be read, and that the key is that of the certificate.",
      ),
    ]);
  }
  // A client id of its own shows in the brokers' logs, and spares a running server's quota where quotas go by that.
  const clientId = `${config.namespace}-doctor`;
  const entry = await enterCluster(brokers, {
    settings: { clientId, requestTimeoutMs: Math.min(requestTimeout, MAX_STEP_MS), tls, sasl },
    tls: options,
    hasOwnCertificate: certificate !== undefined,
    giveUpAtMs: performance.now() + MAX_TOTAL_MS,
  });
  try {
    const inside = await lookInside(config, published, entry, userOf(sasl, certificate));
    return complete([
      ...(certificate ? [judgeOwnCertificate(certificate)] : []),
      ...entry.findings,
      ...entry.breakdowns(),
      ...inside,
    ]);
  } finally {
    entry.close();
    if (sasl !== undefined) stopRenewing(sasl);
  }
}

async function lookInside(
  { kafka, namespace, queues, auth }: Config,
  published: readonly string[],
  { bootstrap, brokers }: Entry,
  user: string,
): Promise<Finding[]> {
  if (bootstrap === undefined) return [];
  const granted = (auth?.tokens ?? []).flatMap(({ grants }) =>
    grants.flatMap((grant) => /^publish:([^*]+)$/.exec(grant)?.[1] ?? []),
  );
  const facts = await survey(
    {
      namespace,
      queues,
      wantedCopies: kafka.replicationFactor,
      sessionTimeoutMs: kafka.sessionTimeout,
      published: [...new Set([...published, ...granted])],
    },
    bootstrap,
    brokers,
  );
  const tools = new KafkaTools(
    formatAddress(bootstrap.address),
    kafka.tls !== undefined || kafka.sasl !== undefined,
    user,
  );
  const versions =
    brokers.size === 0
      ? [judgeVersions(formatAddress(bootstrap.address), bootstrap.versions, facts.lacksTopicIds)]
      : [...brokers].map(([id, each]) => judgeVersions(`broker ${id}`, each.versions, facts.lacksTopicIds));
  return [
    ...versions,
    judgeSettings(facts, tools),
    judgeAcls(facts, tools, kafka.sasl?.mechanism === MSK_IAM),
    judgeReplication(facts, tools),
    judgeRetention(facts, tools),
    judgeOwnTopics(facts, tools),
  ].flatMap((findings) => [...findings]);
}

/** The name that ACLs go by. A token's user is whatever the broker reads from it. */
function userOf(sasl: Sasl | undefined, certificate: PeerCertificate | undefined): string {
  if (sasl !== undefined) return (/^(plain|scram)/.test(sasl.mechanism) ? sasl.username : undefined) ?? SOME_USER;
  return certificate === undefined ? "ANONYMOUS" : (principalOf(certificate) ?? SOME_USER);
}

/** Puts the findings in order, and adds one for each check that found nothing, so that silence is not taken for health. */
function complete(findings: readonly Finding[]): Finding[] {
  const wasInside = findings.some(({ check }) => check === "advertised");
  const why = wasInside ? "No topic that exists was found to check." : "This needs a working connection to Kafka.";
  return CHECKS.flatMap((check) => {
    const found = findings.filter((finding) => finding.check === check);
    return found.length > 0 ? found : [findingsOf(check).unchecked({}, why)];
  });
}
