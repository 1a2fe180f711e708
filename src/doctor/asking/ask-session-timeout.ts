import { Code } from "../../kafka/error-codes.js";
import { trySessionTimeout } from "../../kafka/harmless-calls.js";
import { LogError } from "../../log/log-error.js";
import { type Allowed, type Facts, type SessionTimeout, Unknown } from "../facts.js";
import { allowedBy } from "./answers.js";
import type { Line } from "./line.js";

const STEP_MS = 1000;
/** Where to look for a timeout that the broker takes, within what `kafka.sessionTimeout` can be. */
const LIKELY_MS = [10, 45, 120, 600, 1800, 3].map((seconds) => seconds * STEP_MS);
const IMPOSSIBLE_MS = -1;
const PASSED_TIMEOUT = [
  Code.UNKNOWN_MEMBER_ID,
  Code.INCONSISTENT_GROUP_PROTOCOL,
  Code.GROUP_ID_NOT_FOUND,
  Code.NOT_COORDINATOR,
  Code.COORDINATOR_NOT_AVAILABLE,
  Code.COORDINATOR_LOAD_IN_PROGRESS,
];

/** From the broker's settings if this user may read them, and otherwise from joins that cannot succeed. */
export async function askSessionTimeout(
  brokers: readonly Line[],
  brokerSettings: Facts["brokerSettings"],
  groupPrefix: string,
  wantedMs: number,
): Promise<SessionTimeout> {
  if (!(brokerSettings instanceof Unknown)) {
    const [leastMs, mostMs] = [
      Number(brokerSettings["group.min.session.timeout.ms"]),
      Number(brokerSettings["group.max.session.timeout.ms"]),
    ];
    if (leastMs <= mostMs) {
      const nearestMs = Math.min(mostMs, Math.max(leastMs, wantedMs));
      return nearestMs === wantedMs ? "accepted" : { nearestMs };
    }
  }
  // One group throughout, because older brokers look at the timeout only for the groups that they coordinate.
  const joinWith = trySessionTimeout(groupPrefix);
  const answers = await Promise.all(brokers.map((line) => line.ask(joinWith(IMPOSSIBLE_MS))));
  const codes = answers.map((answer) => (answer instanceof LogError ? undefined : answer.errorCode));
  const judge = brokers[codes.indexOf(Code.INVALID_SESSION_TIMEOUT)];
  if (judge === undefined)
    return new Unknown(
      codes.includes(Code.GROUP_AUTHORIZATION_FAILED)
        ? `it takes Read on the groups "${groupPrefix}*", or DescribeConfigs on the cluster`
        : "no broker would say, and reading its settings takes DescribeConfigs on the cluster",
    );
  const takes = async (ms: number): Promise<Allowed> =>
    allowedBy(await judge.ask(joinWith(ms)), Code.INVALID_SESSION_TIMEOUT, PASSED_TIMEOUT);
  const isTaken = await takes(wantedMs);
  if (isTaken !== false) return isTaken === true ? "accepted" : isTaken;
  return { nearestMs: await findNearest(wantedMs, async (ms) => (await takes(ms)) === true) };
}

/** In whole seconds, by halving the gap. That takes at most 17 requests. */
async function findNearest(refusedMs: number, takes: (ms: number) => Promise<boolean>): Promise<number | undefined> {
  for (const likelyMs of LIKELY_MS) {
    if (!(await takes(likelyMs))) continue;
    let [goodMs, badMs] = [likelyMs, refusedMs];
    for (;;) {
      const middleMs = Math.round((goodMs + badMs) / 2 / STEP_MS) * STEP_MS;
      if (middleMs <= Math.min(goodMs, badMs) || middleMs >= Math.max(goodMs, badMs)) return goodMs;
      if (await takes(middleMs)) goodMs = middleMs;
      else badMs = middleMs;
    }
  }
  return undefined;
}
