import { Code } from "../../kafka/error-codes.js";
import { PROTOCOL_TYPE } from "../../kafka/group/consumer-protocol.js";
import { COMPACT, PLAIN } from "../../kafka/group/group-protocol.js";
import { hasNewProtocolMembers } from "../../kafka/group/new-protocol-members.js";
import { tryGroup } from "../../kafka/harmless-calls.js";
import { describeGroups } from "../../kafka/kafkajs/calls.js";
import { LogError } from "../../log/log-error.js";
import { type Allowed, type GroupFacts, Unknown } from "../facts.js";
import { allowedBy, unknownFrom } from "./answers.js";
import { askGroupTypes } from "./ask-group-types.js";
import { inLots, type Line } from "./line.js";

const GROUPS_AT_ONCE = 50;
/** A broker gives these for a group that another coordinates, and for all while the cluster has no offsets topic. */
const ELSEWHERE: readonly number[] = [Code.NOT_COORDINATOR, Code.COORDINATOR_NOT_AVAILABLE];
const HEARTBEAT_PASSED_ACLS = [
  ...ELSEWHERE,
  Code.NONE,
  Code.COORDINATOR_LOAD_IN_PROGRESS,
  Code.UNKNOWN_MEMBER_ID,
  Code.ILLEGAL_GENERATION,
  Code.GROUP_ID_NOT_FOUND,
];
const DESCRIBE_PASSED_ACLS = [...ELSEWHERE, Code.NONE, Code.COORDINATOR_LOAD_IN_PROGRESS];
const NO_COORDINATOR = new Unknown(
  "no broker that answers is its coordinator, as on a cluster that has never had a group",
);

export interface Groups {
  of(group: string): GroupFacts;
  readonly coordinators: ReadonlyMap<string, Line>;
}

/** Every broker is asked about every group, because asking for a group's coordinator can make the offsets topic. */
export async function askGroups(any: Line, brokers: readonly Line[], groups: readonly string[]): Promise<Groups> {
  const allowed = new Map<string, Allowed>();
  const users = new Map<string, GroupFacts["users"]>();
  const describable = new Map<string, Allowed>();
  const coordinators = new Map<string, Line>();
  await inLots(groups, GROUPS_AT_ONCE, (lot) =>
    Promise.all(
      lot.map(async (group) =>
        allowed.set(
          group,
          allowedBy(await any.ask(tryGroup(group)), Code.GROUP_AUTHORIZATION_FAILED, HEARTBEAT_PASSED_ACLS),
        ),
      ),
    ),
  );
  const readable = groups.filter((group) => allowed.get(group) !== false);
  await Promise.all(
    brokers.map(async (line) => {
      if (readable.length === 0) return;
      const types = await askGroupTypes(line);
      await inLots(readable, GROUPS_AT_ONCE, async (lot) => {
        for (const group of await findUsers(line, lot, types, { users, describable })) coordinators.set(group, line);
      });
    }),
  );
  return {
    coordinators,
    of(group) {
      const mayRead = allowed.get(group) ?? NO_COORDINATOR;
      return {
        mayRead,
        mayDescribe: describable.get(group) ?? new Unknown("no broker would describe it"),
        users: users.get(group) ?? (mayRead === false ? new Unknown("it takes Read on the group") : NO_COORDINATOR),
      };
    },
  };
}

/** Fills in `users` and `describable`, and gives the groups that this broker coordinates. */
async function findUsers(
  line: Line,
  groupIds: readonly string[],
  types: Awaited<ReturnType<typeof askGroupTypes>>,
  { users, describable }: { users: Map<string, GroupFacts["users"]>; describable: Map<string, Allowed> },
): Promise<string[]> {
  const answer = await line.ask(describeGroups({ groupIds }));
  if (answer instanceof LogError) {
    for (const group of groupIds) if (!users.has(group)) users.set(group, unknownFrom(answer));
    return [];
  }
  for (const group of answer.groups) {
    const allowed = allowedBy(group, Code.GROUP_AUTHORIZATION_FAILED, DESCRIBE_PASSED_ACLS);
    if (!(allowed instanceof Unknown)) describable.set(group.groupId, allowed);
  }
  const usersOf = async (group: (typeof answer.groups)[number]): Promise<GroupFacts["users"]> => {
    const type = types instanceof Unknown ? undefined : types.get(group.groupId);
    if (type !== undefined) return type;
    if (group.errorCode !== Code.NONE) return unknownFrom(group, "describe it");
    if (group.members.length === 0) {
      // This request shows a group of the newer protocol as one that does not exist.
      const isTaken = await line.use((channel) => hasNewProtocolMembers(channel, group.groupId));
      if (isTaken instanceof LogError) return unknownFrom(isTaken);
      if (isTaken) return "others";
      return types instanceof Unknown ? types : "none";
    }
    if (group.protocolType !== PROTOCOL_TYPE) return "others";
    if (group.protocol === "") return new Unknown("it is in a rebalance");
    return [PLAIN, COMPACT].includes(group.protocol) ? "sublet" : "others";
  };
  const coordinated = answer.groups.filter(({ errorCode }) => !ELSEWHERE.includes(errorCode));
  await Promise.all(coordinated.map(async (group) => users.set(group.groupId, await usersOf(group))));
  return coordinated.flatMap(({ errorCode, groupId }) => (errorCode === Code.NONE ? [groupId] : []));
}
