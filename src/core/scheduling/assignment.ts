import { comparePartitions, type PartitionId, partitionName } from "../partition-id.js";

export interface Claim {
  readonly memberId: string;
  /** Its share of the partitions follows this. */
  readonly weight: number;
  /** The partitions that this member is able to serve. */
  readonly wanted: readonly PartitionId[];
  /** Those that it has held without a break. */
  readonly owned: readonly PartitionId[];
}

interface Seat {
  readonly memberId: string;
  readonly weight: number;
  readonly wanted: Set<string>;
  readonly given: Set<string>;
}

/**
 * Spreads partitions evenly, moving as few as it can. A partition that must move is given to no
 * one in this round: its owner sees it gone, commits, and starts the round that assigns it.
 */
export function assignPartitions(claims: readonly Claim[]): { shares: Map<string, PartitionId[]>; complete: boolean } {
  const all = new Map(
    claims
      .flatMap((claim) => claim.wanted)
      .sort(comparePartitions)
      .map((id) => [partitionName(id), id]),
  );
  const owners = new Map<string, Seat>();
  const seats = [...claims]
    .sort((a, b) => (a.memberId < b.memberId ? -1 : 1))
    .map(({ memberId, weight, wanted, owned }) => {
      const seat: Seat = { memberId, weight, wanted: new Set(wanted.map(partitionName)), given: new Set() };
      for (const name of owned.map(partitionName)) {
        if (owners.has(name)) continue;
        owners.set(name, seat);
        if (seat.wanted.has(name)) seat.given.add(name);
      }
      return seat;
    });

  const load = (seat: Seat, extra: number): number => (seat.given.size + extra) / seat.weight;
  const takers = (name: string): Seat[] => seats.filter((seat) => seat.wanted.has(name));
  const lightest = (name: string): Seat => takers(name).reduce((a, b) => (load(b, 1) < load(a, 1) ? b : a));
  const free = [...all.keys()].filter((name) => !owners.get(name)?.given.has(name));
  for (const name of free.sort((a, b) => takers(a).length - takers(b).length)) lightest(name).given.add(name);

  // Each move narrows a gap, so this ends.
  const moveOne = (from: Seat): boolean => {
    for (const name of [...from.given].reverse()) {
      const to = lightest(name);
      if (load(to, 1) >= load(from, 0)) continue;
      from.given.delete(name);
      to.given.add(name);
      return true;
    }
    return false;
  };
  while ([...seats].sort((a, b) => load(b, 0) - load(a, 0)).some(moveOne));

  const shares = new Map(
    seats.map((seat) => {
      const now = [...seat.given].filter((name) => (owners.get(name) ?? seat) === seat);
      return [seat.memberId, now.map((name) => all.get(name) as PartitionId).sort(comparePartitions)];
    }),
  );
  return { shares, complete: [...shares.values()].reduce((sum, share) => sum + share.length, 0) === all.size };
}
