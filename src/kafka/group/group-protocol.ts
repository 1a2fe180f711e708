import { createHash } from "node:crypto";
import { deflateRawSync, inflateRawSync } from "node:zlib";
import { z } from "zod";
import { NEWEST_CHECKPOINT_FORMAT } from "../../core/checkpoint/checkpoint.js";
import { byTopic, comparePartitions, type PartitionId } from "../../core/partition-id.js";
import { assignGroup } from "../../log/assign-group.js";
import type { Assignment, Identity, Member } from "../../log/log.js";
import { unwrap, wrapAssignment, wrapSubscription } from "./consumer-protocol.js";

/** JSON. Every release speaks it, and a later one may add fields. */
export const PLAIN = "sublet";
/** Deflated JSON with digests in place of topics' names. */
export const COMPACT = "sublet-compact";

/** A member prefers the plain form while the group is smaller than both of these. */
const MAX_PLAIN_TOPICS_BYTES = 2048;
const MAX_PLAIN_MEMBERS = 16;
/** The most that all of a compact group's envelopes spend on naming partitions for Kafka's tools. */
const MAX_LISTED_BYTES = 64 * 1024;
const MAX_INFLATED_BYTES = 64 * 1024 * 1024;
const MAX_KNOWN_TOPICS = 100_000;
const DIGEST_CHARS = 8;
const NO_OWNER = -1;

const partitionList = z
  .array(z.tuple([z.string(), z.array(z.number().int())]))
  .transform((topics) =>
    topics.flatMap(([topic, partitions]) => partitions.map((partition) => ({ topic, partition }))),
  );
/** A release that does not state it reads only the first format. As the leader, it also leaves out the others' word. */
const checkpointFormat = z.number().int().positive().default(1);
const identity = z.object({ replicaId: z.string(), address: z.string(), weight: z.number().positive() });
const member = identity.extend({ leaving: z.boolean() });
const subscription = identity.extend({ wanted: partitionList, owned: partitionList, checkpointFormat });
const round = z.object({ generation: z.number(), complete: z.boolean(), checkpointFormat });
const plainAssignment = round.extend({ members: z.array(member.extend({ partitions: partitionList })) });
/** `owners` has, for each topic, the index in `members` of each partition's owner. */
const compactAssignment = round.extend({
  members: z.array(member),
  owners: z.array(z.tuple([z.string(), z.array(z.number().int())])),
});

export interface Joined {
  readonly memberId: string;
  readonly memberMetadata: Buffer;
}

/**
 * What one member says in its group, and how it reads what the others say.
 *
 * Kafka stores every member's subscription and assignment in one record of at most 1 MB. Each member learns every
 * partition's owner, so in the plain form that record grows with members times names. Each member therefore offers
 * a compact form too. Kafka picks a form that all members have, and stores only that one.
 */
export class GroupProtocol {
  /** By digest. */
  private readonly names = new Map<string, string>();
  private rounds = 0;
  private isLarge = false;

  constructor(
    private readonly self: Identity,
    /** All topics that can be seen. It is asked when another member has a topic that this one has not heard of. */
    private readonly listTopics: () => Promise<Iterable<string>>,
  ) {}

  /** The forms of this member's subscription, the preferred one first. */
  offer(wanted: readonly PartitionId[], owned: readonly PartitionId[]): { name: string; metadata: Buffer }[] {
    const lists = { wanted: listPartitions(wanted), owned: listPartitions(owned) };
    const topics = lists.wanted.map(([topic]) => topic);
    this.learn(topics);
    // `round` makes each subscription differ from the last, without which Kafka may not start a new generation.
    const head = { ...this.self, checkpointFormat: NEWEST_CHECKPOINT_FORMAT, round: ++this.rounds };
    const digested = (list: typeof lists.wanted): unknown => list.map(([topic, numbers]) => [digest(topic), numbers]);
    const hasFewTopics = JSON.stringify(lists.wanted).length <= MAX_PLAIN_TOPICS_BYTES;
    const compact = encode(COMPACT, { ...head, wanted: digested(lists.wanted), owned: digested(lists.owned) });
    const forms = [
      { name: PLAIN, metadata: wrapSubscription(topics, encode(PLAIN, { ...head, ...lists })) },
      { name: COMPACT, metadata: wrapSubscription(hasFewTopics ? topics : undefined, compact) },
    ];
    return hasFewTopics && !this.isLarge ? forms : forms.reverse();
  }

  /** Kafka could not store the group. Returns whether the next offer differs for it. */
  noteOverflow(): boolean {
    const wasLarge = this.isLarge;
    this.isLarge = true;
    return !wasLarge;
  }

  /** The leader's work. A member whose subscription cannot be read is given nothing. */
  assign(
    form: string,
    generation: number,
    joined: readonly Joined[],
  ): { memberId: string; memberAssignment: Buffer }[] {
    const claims = joined.flatMap(({ memberId, memberMetadata }) => {
      const claim = decode(form, "subscription", memberMetadata, subscription);
      return claim === undefined ? [] : [{ memberId, ...claim }];
    });
    const { members, ...head } = assignGroup(generation, claims);
    const userData =
      form === COMPACT
        ? encode(form, {
            ...head,
            members: members.map(({ partitions, ...rest }) => rest),
            owners: listOwners(members),
          })
        : encode(form, {
            ...head,
            members: members.map((each) => ({ ...each, partitions: listPartitions(each.partitions) })),
          });
    const lists = members.map(({ partitions }) =>
      listPartitions(form === COMPACT ? this.named(partitions) : partitions),
    );
    const listedBytes = lists.flat().reduce((sum, [topic, numbers]) => sum + topic.length + 6 + 4 * numbers.length, 0);
    const isListed = form !== COMPACT || listedBytes <= MAX_LISTED_BYTES;
    return claims.map(({ memberId }, index) => ({
      memberId,
      memberAssignment: wrapAssignment(isListed ? (lists[index] ?? []) : [], userData),
    }));
  }

  /** Undefined if Sublet did not make it. The promise does not fail. */
  read(form: string, bytes: Buffer): Promise<Assignment> | undefined {
    const found =
      form === COMPACT
        ? decode(form, "assignment", bytes, compactAssignment)
        : decode(form, "assignment", bytes, plainAssignment);
    if (found === undefined) return undefined;
    this.isLarge ||= found.members.length >= MAX_PLAIN_MEMBERS;
    return "owners" in found ? this.expand(found) : Promise.resolve(found);
  }

  private async expand({ owners, members, ...head }: z.output<typeof compactAssignment>): Promise<Assignment> {
    if (owners.some(([topic]) => !this.names.has(topic))) {
      const unknown = new Set(owners.map(([topic]) => topic));
      this.learn([...(await this.listTopics())].filter((name) => unknown.has(digest(name))));
    }
    const shares = members.map((): PartitionId[] => []);
    for (const [topic, indexes] of owners)
      indexes.forEach((index, partition) => void shares[index]?.push({ topic, partition }));
    return {
      ...head,
      members: members.map((each, index) => ({
        ...each,
        partitions: this.named(shares[index] ?? []).sort(comparePartitions),
      })),
    };
  }

  /** Leaves out topics that this member may not see. */
  private named(partitions: readonly PartitionId[]): PartitionId[] {
    return partitions.flatMap(({ topic, partition }) => {
      const name = this.names.get(topic);
      return name === undefined ? [] : [{ topic: name, partition }];
    });
  }

  private learn(topics: readonly string[]): void {
    for (const topic of topics) {
      const key = digest(topic);
      this.names.delete(key);
      this.names.set(key, topic);
    }
    for (const oldest of this.names.keys()) {
      if (this.names.size <= MAX_KNOWN_TOPICS) break;
      this.names.delete(oldest);
    }
  }
}

function digest(topic: string): string {
  return createHash("sha256").update(topic).digest("base64url").slice(0, DIGEST_CHARS);
}

function listPartitions(partitions: readonly PartitionId[]): [string, number[]][] {
  return byTopic(partitions).map(([topic, ids]) => [topic, ids.map(({ partition }) => partition)]);
}

function listOwners(members: readonly Member[]): [string, number[]][] {
  const owned = members.flatMap(({ partitions }, index) => partitions.map((id) => ({ ...id, index })));
  return byTopic(owned).map(([topic, ids]) => {
    const indexes: (number | undefined)[] = [];
    for (const { partition, index } of ids) indexes[partition] = index;
    return [topic, Array.from(indexes, (index) => index ?? NO_OWNER)];
  });
}

function encode(form: string, value: object): Buffer {
  const json = Buffer.from(JSON.stringify(value));
  return form === COMPACT ? deflateRawSync(json) : json;
}

function decode<T>(
  form: string,
  kind: "subscription" | "assignment",
  bytes: Buffer,
  schema: z.ZodType<T>,
): T | undefined {
  try {
    const data = unwrap(kind, bytes);
    const json = form === COMPACT ? inflateRawSync(data, { maxOutputLength: MAX_INFLATED_BYTES }) : data;
    return schema.parse(JSON.parse(json.toString()));
  } catch {
    return undefined;
  }
}
