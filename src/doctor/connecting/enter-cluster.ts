import { type Address, formatAddress } from "../../core/address.js";
import { type Finding, findingsOf } from "../finding.js";
import { counted, listed } from "../wording.js";
import { type Approach, type Entered, type Visit, visit } from "./visit.js";

/** All are visited at once, so that many silent ones take no longer than one. */
const MAX_BROKERS = 250;

export interface Entry {
  readonly findings: readonly Finding[];
  /** The first bootstrap address that let us in. */
  readonly bootstrap: Entered | undefined;
  /** By id, the brokers that let us in at their advertised addresses. */
  readonly brokers: ReadonlyMap<number, Entered>;
  /** A problem for each broker that has stopped answering since. Without it, a run that checked little would pass. */
  breakdowns(): Finding[];
  close(): void;
}

const reach = findingsOf("reach");
const advertised = findingsOf("advertised");

/** Connects as a client does: to the bootstrap addresses, and then to each broker where the cluster says that it is. */
export async function enterCluster(addresses: readonly Address[], approach: Approach): Promise<Entry> {
  const visits = new Map<string, Promise<Visit>>();
  const visitOnce = (address: Address): Promise<Visit> => {
    const started = visits.get(formatAddress(address)) ?? visit(address, approach);
    visits.set(formatAddress(address), started);
    return started;
  };
  const first = new Set(await Promise.all(addresses.map(visitOnce)));
  const bootstrap = [...first].find((each) => each.kind === "entered");
  const findings = [...first].flatMap((each) => [...judgeBootstrap(each, bootstrap)]);
  const brokers = new Map<number, Entered>();

  if (bootstrap !== undefined) {
    const named = [...bootstrap.metadata.brokers].sort(([a], [b]) => a - b);
    const found = await Promise.all(
      named.slice(0, MAX_BROKERS).map(async ([id, address]) => [id, await visitOnce(address)] as const),
    );
    for (const [id, each] of found) {
      const twins = found.flatMap(([other, its]) => (its === each ? [other] : []));
      const verdict = judgeBroker(id, each, twins, bootstrap);
      findings.push(verdict);
      if (verdict.status === "ok" && each.kind === "entered") brokers.set(id, each);
      if (first.has(each)) continue;
      findings.push(...each.passed.filter(({ check }) => check !== "reach"));
      if (each.kind === "failed" && each.fault.check !== "reach") findings.push(each.fault);
    }
    if (named.length > MAX_BROKERS)
      findings.push(
        advertised.unchecked(
          { subject: counted(named.length - MAX_BROKERS, "broker") },
          `Only the first ${MAX_BROKERS} brokers are tried.`,
        ),
      );
  }
  const all = await Promise.all(visits.values());
  const close = (): void => {
    for (const each of all) if (each.kind === "entered") each.line.close();
  };
  const breakdowns = (): Finding[] =>
    all.flatMap((each) => {
      const detail = each.kind === "entered" ? each.line.breakdown?.message : undefined;
      if (detail === undefined) return [];
      return reach.problem(
        { subject: formatAddress(each.address), detail },
        "The broker stopped answering, or was too slow, so some checks were not made.",
        "Run this again. If it happens again, read the broker's log, and check its load and this user's quotas.",
      );
    });
  return { findings, bootstrap, brokers, breakdowns, close };
}

function* judgeBootstrap(each: Visit, bootstrap: Entered | undefined): Iterable<Finding> {
  yield* each.passed;
  // One address that works is enough to start from.
  if (each.kind === "failed") yield bootstrap === undefined ? each.fault : { ...each.fault, status: "warning" };
  else if (bootstrap !== undefined && each.metadata.clusterId !== bootstrap.metadata.clusterId)
    yield reach.problem(
      {
        subject: formatAddress(each.address),
        detail: `cluster ${each.metadata.clusterId}, and ${formatAddress(bootstrap.address)} is in ${bootstrap.metadata.clusterId}`,
      },
      "The addresses lead to different clusters, and Sublet may use either.",
      "Keep only one cluster's addresses in kafka.brokers.",
    );
}

function judgeBroker(id: number, each: Visit, twins: readonly number[], bootstrap: Entered): Finding {
  const about = { subject: `broker ${id} at ${formatAddress(each.address)}` };
  const cure = adviseListeners(bootstrap);
  if (twins.length > 1)
    return advertised.problem(
      { ...about, detail: `shared by brokers ${listed(twins)}` },
      "Several brokers advertise one address, so requests reach the wrong one.",
      "Give each broker a host or a port of its own in advertised.listeners, and restart it.",
    );
  if (each.kind === "failed")
    return advertised.problem(
      { ...about, detail: each.fault.message },
      "Kafka sends its clients to an address that does not work from here. After the first request, clients use only the advertised addresses.",
      each.fault.check === "reach"
        ? cure
        : `See the ${each.fault.check} check of that address. If the address itself is wrong: ${cure}`,
    );
  if (each.metadata.clusterId !== bootstrap.metadata.clusterId)
    return advertised.problem(about, "From here, the advertised address leads to another cluster.", cure);
  return advertised.ok(about, "The broker can be reached at the address that it advertises.");
}

function adviseListeners({ address, metadata }: Entered): string {
  const where = "in the broker's advertised.listeners (KAFKA_ADVERTISED_LISTENERS in Docker), and restart it.";
  if (metadata.brokers.size === 1) return `Give this listener the address ${formatAddress(address)} ${where}`;

  return `If the address is right, start the broker or open the firewall. If not, give this listener one that works from here ${where}`;
}
