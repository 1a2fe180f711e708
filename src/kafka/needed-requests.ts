import * as calls from "./kafkajs/calls.js";
import type { ApiVersions, Call } from "./kafkajs/internals.js";
import { metadataCall } from "./metadata-call.js";
import { produceCall } from "./produce-call.js";

export type Versions = Pick<Call<unknown>, "apiKey" | "apiName" | "minVersion" | "maxVersion">;

/** A call reads its arguments only when it is encoded. */
const versionsOf = (build: (args: never) => Versions): Versions => build(undefined as never);
const metadata = metadataCall([]);

/** The requests that each of Sublet's abilities takes, in the versions that the server really sends. */
export const NEEDED_REQUESTS = {
  serving: [
    metadata,
    ...[
      calls.fetchRequest,
      calls.listOffsets,
      calls.findCoordinator,
      calls.joinGroup,
      calls.syncGroup,
      calls.heartbeat,
      calls.leaveGroup,
      calls.offsetCommit,
      calls.offsetFetch,
    ].map(versionsOf),
  ],
  writing: [produceCall("", [], null, 0), versionsOf(calls.initProducerId)],
  transactions: [calls.addPartitionsToTxn, calls.endTxn].map(versionsOf),
  creating: [versionsOf(calls.createTopics)],
  settings: [versionsOf(calls.describeConfigs)],
  staticMembers: [{ ...versionsOf(calls.joinGroup), minVersion: 5 }],
  leaderEpochs: [{ ...metadata, minVersion: 9 }],
  topicIds: [{ ...metadata, minVersion: 10 }],
} satisfies Record<string, readonly Versions[]>;

export type Ability = keyof typeof NEEDED_REQUESTS;

/** Those of an ability's requests of which a broker has no version that Sublet has too. */
export function lackingRequests(ability: Ability, offered: ApiVersions): Versions[] {
  return NEEDED_REQUESTS[ability].filter(({ apiKey, minVersion, maxVersion }) => {
    const range = offered[apiKey];
    return range === undefined || range.maxVersion < minVersion || range.minVersion > maxVersion;
  });
}
