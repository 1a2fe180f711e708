import { assignPartitions, type Claim } from "../core/scheduling/assignment.js";
import type { Assignment, Identity } from "./log.js";

/** The group leader's work: from what each member has asked for, what all of them are told. */
export function assignGroup(
  generation: number,
  claims: readonly (Claim & Identity & { readonly checkpointFormat: number })[],
): Assignment {
  const { shares, complete } = assignPartitions(claims);
  const members = claims.map(({ memberId, replicaId, address, weight, wanted }) => ({
    replicaId,
    address,
    weight,
    partitions: shares.get(memberId) ?? [],
    leaving: wanted.length === 0,
  }));
  const checkpointFormat = Math.min(...claims.map((claim) => claim.checkpointFormat));
  return { generation, members, complete, checkpointFormat };
}
