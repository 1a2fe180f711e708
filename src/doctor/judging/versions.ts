import type { ApiVersions } from "../../kafka/kafkajs/internals.js";
import { type Ability, lackingRequests } from "../../kafka/needed-requests.js";
import { type Finding, findingsOf } from "../finding.js";
import { listed } from "../wording.js";

const { ok, unchecked, warning, problem } = findingsOf("versions");

const LOSSES: Record<Ability, readonly [message: string, cure: string]> = {
  serving: ["The broker lacks requests without which no queue can serve.", "Use Kafka 0.11 or later."],
  writing: [
    "The broker lacks requests for writing, so dead letters, Publish, pauses and stored state fail.",
    "Use Kafka 0.11 or later.",
  ],
  transactions: [
    "The broker has no transactions, so atomic publishing and redrives fail.",
    "Use Kafka 0.11 or later, or a plan of your service that has transactions.",
  ],
  creating: [
    "The broker has no request for making topics.",
    "Make the dead-letter, redrive, control and state topics yourself.",
  ],
  settings: [
    "The broker does not give a topic's settings, so waiting messages are not protected from retention.",
    "Use Kafka 0.11 or later, or keep retention.ms above the longest wait.",
  ],
  staticMembers: [
    "The broker has no static members, so a server that crashes and restarts waits out kafka.sessionTimeout.",
    "Use Kafka 2.3 or later.",
  ],
  leaderEpochs: [
    "The broker gives no leader epochs, so an unclean election can go unnoticed, and messages be skipped.",
    "Use Kafka 2.4 or later, or keep unclean.leader.election.enable false.",
  ],
  topicIds: [
    "The broker has no topic ids, so a topic that is deleted and made again within 5 s can be taken for the old one.",
    "Use Kafka 2.8 or later, or stop every server that reads a topic before you make it again.",
  ],
};

export function* judgeVersions(subject: string, offered: ApiVersions, lacksTopicIds: boolean): Iterable<Finding> {
  const gaps = (Object.keys(LOSSES) as Ability[]).filter((ability) => lackingRequests(ability, offered).length > 0);
  if (gaps.length === 0) yield ok({ subject }, "The broker has every request that Sublet uses.");
  for (const ability of gaps) {
    const names = lackingRequests(ability, offered).map(({ apiName, minVersion }) => `${apiName} v${minVersion}`);
    yield (ability === "serving" ? problem : warning)(
      { subject, detail: `no ${listed(names, "or")}` },
      ...LOSSES[ability],
    );
  }
  if (lacksTopicIds && !gaps.includes("topicIds"))
    yield warning(
      { subject },
      LOSSES.topicIds[0],
      "Set inter.broker.protocol.version to 2.8 or later on every broker, or stop every server that reads a topic before you make it again.",
    );
  // The release that brought topic ids also let Write on any topic stand in for this ACL.
  if (gaps.includes("topicIds"))
    yield {
      ...unchecked(
        { subject },
        "Before Kafka 2.8, writing also takes IdempotentWrite on the cluster. Trying that would use up a producer id.",
      ),
      check: "acls",
    };
}
