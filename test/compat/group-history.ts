import { expect } from "vitest";
import type { Build } from "../support/release.js";
import { kafka } from "../support/shared-kafka.js";

export type Side = "released" | "new";

/**
 * Kafka records each member's session timeout. Giving each side its own tells their members apart, whatever
 * protocol they speak. Both are long, so that a busy machine does not put a member out of its group.
 */
export const SESSION_MS: Record<Side, number> = { released: 60_000, new: 61_000 };

/** Reads a record of `__consumer_offsets`, which starts with its version. */
class RecordReader {
  readonly version: number;
  private readonly isFlexible: boolean;
  private at = 0;

  constructor(
    private readonly bytes: Buffer,
    flexibleFromVersion = Infinity,
  ) {
    this.version = this.int(2);
    this.isFlexible = this.version >= flexibleFromVersion;
  }

  int(sizeBytes: 2 | 4 | 8) {
    const field = this.take(sizeBytes);
    return sizeBytes === 8 ? Number(field.readBigInt64BE()) : field.readIntBE(0, sizeBytes);
  }

  text() {
    return this.take(this.length(2)).toString();
  }

  blob() {
    return this.take(this.length(4));
  }

  list<T>(item: () => T) {
    return Array.from({ length: this.length(4) }, () => {
      const value = item();
      for (let tags = this.isFlexible ? this.varint() : 0; tags > 0; tags--) {
        this.varint();
        this.take(this.varint());
      }
      return value;
    });
  }

  private length(sizeBytes: 2 | 4) {
    return Math.max(0, this.isFlexible ? this.varint() - 1 : this.int(sizeBytes));
  }

  private varint(): number {
    const [byte] = this.take(1);
    return byte < 128 ? byte : byte - 128 + 128 * this.varint();
  }

  private take(count: number) {
    this.at += count;
    return this.bytes.subarray(this.at - count, this.at);
  }
}

function readCommit(key: RecordReader, value: RecordReader) {
  const partition = `${key.text()}-${key.int(4)}`;
  const offset = value.int(8);
  value.int(4); // leader epoch
  return { partition, offset, metadata: value.text() };
}

function readGeneration(value: RecordReader) {
  value.text(); // protocol type
  value.int(4); // generation
  value.text(); // protocol
  const leaderId = value.text();
  value.int(8); // time
  const members = value.list(() => {
    const [id] = [value.text(), value.text(), value.text(), value.text()]; // then instance, client and host
    value.int(4); // rebalance timeout
    const side: Side = value.int(4) === SESSION_MS.released ? "released" : "new";
    value.blob(); // subscription
    value.blob(); // assignment
    return { id, side };
  });
  return { leader: members.find(({ id }) => id === leaderId)?.side, sides: new Set(members.map(({ side }) => side)) };
}

/** Every commit and generation of a group, from Kafka's own log of them. Polling the group would miss most. */
export async function historyOf(group: string) {
  /** `sides` is who was in the group when the commit was made. */
  const commits: (ReturnType<typeof readCommit> & { sides: Set<Side> })[] = [];
  let present = new Set<Side>();
  const mixedLeaders: (Side | undefined)[] = [];
  for (const record of await kafka.consume("__consumer_offsets")) {
    if (record.key === null || record.value === null) continue;
    const key = new RecordReader(record.key);
    if (key.version > 2 || key.text() !== group) continue;
    const value = new RecordReader(record.value, 4);
    expect([3, 4], "the version of a record in __consumer_offsets").toContain(value.version);
    if (key.version < 2) commits.push({ ...readCommit(key, value), sides: present });
    else {
      const { leader, sides } = readGeneration(value);
      present = sides;
      if (sides.size > 1 && leader !== mixedLeaders.at(-1)) mixedLeaders.push(leader);
    }
  }
  /** `mixedLeaders` is who led, in turn, while the group had members of both sides. */
  return { commits, mixedLeaders };
}

/** Holds every commit to the release's own decoder. Gives the checkpoints. */
export async function expectUsableBy(release: Build, commits: ReturnType<typeof readCommit>[]) {
  const { decodeCheckpoint } = await release.module("src/core/checkpoint.js");
  expect(commits.length).toBeGreaterThan(0);
  return commits.map(({ partition, offset, metadata }): { epoch: number; edges: number[] } => {
    const { kind, why, checkpoint } = decodeCheckpoint(metadata);
    expect({ kind, why, base: checkpoint?.edges[0] }, `${partition}: ${metadata}`).toEqual({
      kind: "checkpoint",
      base: offset,
    });
    return checkpoint;
  });
}
