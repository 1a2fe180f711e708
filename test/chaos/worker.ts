import { appendFileSync, existsSync } from "node:fs";
import { PassThrough } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { durationFromMs } from "@bufbuild/protobuf/wkt";
import { connect, type Lease, type LeaseFailure, LeaseFailureReason, NackAction } from "../../src/worker/index.js";
import { seeded } from "../support/until.js";
import {
  DELAYS_MS,
  HEADERS,
  LEASE_MS,
  picker,
  REJECT_ERROR,
  SPILLING_QUEUE,
  setupOf,
  spillingSetupOf,
} from "./setup.js";
import { type Note, nowMs } from "./story.js";

// A worker process that writes down what it sees and says, before it says it, so that a kill loses no evidence.

const [queue, file, windDownFile, seed, serial, ...servers] = process.argv.slice(2);
/** A frozen replica is given up on soon enough for another to take the call within the lease. */
const CALL_MS = 2000;
const MAX_TRIES = 30;
const EXTEND_EVERY_MS = 1000;
const SLOW_JOB_MS = 1500;
/** A message that asks to be put off is, each time it comes, with this chance, until the run winds down. */
const PUT_OFF_CHANCE = 0.97;
const RETRIABLE = [LeaseFailureReason.UNAVAILABLE, LeaseFailureReason.NOT_COMMITTED];

const isSpilling = queue === SPILLING_QUEUE;
const { maxMessages, maxBytes } = (isSpilling ? spillingSetupOf : setupOf)(Number(seed));
const random = seeded(Number(seed) + 1000 * (Number(serial) + 1));
const pick = picker(random);
const note = (what: Note) => appendFileSync(file, `${JSON.stringify({ atMs: nowMs(), ...what })}\n`);
/** Leases whose jobs still run. */
const running = new Set<string>();

type Verb = "ack" | "nack" | "extend";

/** One replica, which takes settlements as calls or on a Settle stream. */
class Replica {
  readonly client: ReturnType<typeof connect>["dispatch"];
  private stream: { requests: PassThrough; waiting: Map<bigint, (failures?: LeaseFailure[]) => void> } | undefined;
  private requestId = 0n;

  constructor(server: string) {
    this.client = connect({ server }).dispatch;
  }

  /** Both give undefined if no answer comes. */
  call(verb: Verb, value: object) {
    return this.client[verb](value, { timeoutMs: CALL_MS }).then(
      ({ failures }) => failures,
      () => undefined,
    );
  }

  send(verb: Verb, value: object) {
    this.stream ??= this.open();
    const { requests, waiting } = this.stream;
    const requestId = ++this.requestId;
    requests.write({ requestId, settlement: { case: verb, value } });
    return new Promise<LeaseFailure[] | undefined>((resolve) => {
      waiting.set(requestId, resolve);
      setTimeout(() => resolve(undefined), CALL_MS);
    }).finally(() => waiting.delete(requestId));
  }

  private open() {
    const stream = { requests: new PassThrough({ objectMode: true }).on("error", () => {}), waiting: new Map() };
    const read = async () => {
      for await (const { requestId, failures } of this.client.settle(stream.requests))
        stream.waiting.get(requestId)?.(failures);
    };
    const end = () => {
      this.stream = undefined;
      stream.requests.end();
      for (const resolve of stream.waiting.values()) resolve(undefined);
    };
    read().then(end, end);
    return stream;
  }
}

const replicas = servers.map((server) => new Replica(server));

/** Tries each replica in turn until every id has a final answer. `answered` gets those that worked and those that did not. */
async function settle(verb: Verb, ids: string[], rest: object, answered?: (done: string[], refused: string[]) => void) {
  let leaseIds = ids;
  const first = Math.floor(random() * replicas.length);
  for (let tries = 0; tries < MAX_TRIES && leaseIds.length > 0; tries++) {
    if (tries > 0) await sleep(100);
    const replica = replicas[(first + tries) % replicas.length];
    const failures = await replica[pick(["call", "send", "send"])](verb, { leaseIds, ...rest });
    if (failures === undefined) continue;
    const reasons = new Map(failures.map(({ leaseId, reason }) => [leaseId, reason]));
    const again = leaseIds.filter((id) => RETRIABLE.includes(reasons.get(id) as LeaseFailureReason));
    answered?.(
      leaseIds.filter((id) => !reasons.has(id)),
      leaseIds.filter((id) => reasons.has(id) && !again.includes(id)),
    );
    leaseIds = again;
  }
}

const header = ({ headers }: Lease, name: string) => headers.find(({ key }) => key === name)?.value;

function endingOf(lease: Lease) {
  if (header(lease, HEADERS.reject) !== undefined) return "reject";
  if (header(lease, HEADERS.putOff) !== undefined && random() < PUT_OFF_CHANCE && !existsSync(windDownFile))
    return "delay";
  const dice = random();
  return dice < 0.01 ? "retry" : dice < 0.015 ? "release" : dice < 0.017 ? "expire" : "ack";
}

function finish(leases: Lease[]) {
  const by = { ack: [], reject: [], retry: [], delay: [], release: [], expire: [] } as Record<string, string[]>;
  // A job whose lease is lost is acked all the same, as a worker that had not heard yet would do.
  for (const lease of leases) {
    running.delete(lease.id);
    by[endingOf(lease)].push(lease.id);
  }
  const givenBack = [...by.retry, ...by.delay, ...by.release, ...by.expire];
  if (givenBack.length > 0) note({ kind: "givingBack", ids: givenBack });
  if (by.reject.length > 0) note({ kind: "rejecting", ids: by.reject });
  if (by.ack.length > 0) note({ kind: "acking", ids: by.ack });

  void settle("nack", by.retry, {});
  const delayMs = pick(DELAYS_MS);
  void settle("nack", by.delay, { delay: durationFromMs(delayMs) }, (ids) => note({ kind: "delayed", ids, delayMs }));
  void settle("nack", by.release, { action: NackAction.RELEASE });
  void settle("extend", by.expire, { leaseDuration: durationFromMs(100) });
  void settle("nack", by.reject, { action: NackAction.REJECT, error: REJECT_ERROR }, (ids) =>
    note({ kind: "rejected", ids }),
  );
  const waitForCommit = random() < 0.5;
  void settle("ack", by.ack, { waitForCommit }, (ids, refused) => {
    note({ kind: "acked", ids, answer: waitForCommit ? "committed" : "taken" });
    if (refused.length > 0) note({ kind: "acked", ids: refused, answer: "refused" });
  });
}

async function runSlowly(lease: Lease, untilMs: number) {
  const ids = [lease.id];
  while (nowMs() + EXTEND_EVERY_MS < untilMs) {
    await sleep(EXTEND_EVERY_MS);
    note({ kind: "extending", ids });
    await settle("extend", ids, { leaseDuration: durationFromMs(LEASE_MS) }, (done) =>
      note({ kind: "extended", ids: done }),
    );
  }
  await sleep(Math.max(0, untilMs - nowMs()));
  finish([lease]);
}

function start(leases: Lease[]) {
  const quick: Lease[] = [];
  for (const lease of leases) {
    running.add(lease.id);
    const asked = header(lease, HEADERS.runUntilMs);
    if (asked !== undefined) void runSlowly(lease, Number(Buffer.from(asked).toString()));
    else if (!isSpilling && random() < 0.01) void runSlowly(lease, nowMs() + SLOW_JOB_MS);
    else quick.push(lease);
  }
  // The spilling queue has one worker for a long backlog, so its jobs take no time.
  setTimeout(() => finish(quick), isSpilling ? 0 : random() * 40);
}

function seen({ id, partition, offset, durationMs, key, value, headers }: Lease) {
  const parts = [key, value, ...headers.flatMap((each) => [each.key, each.value])];
  const bytes = parts.reduce((sum, part) => sum + (part?.length ?? 0), 0);
  return { id, partition, offset: Number(offset), durationMs, bytes };
}

for (let count = 0; ; count++) {
  const [stream, replica] = [`${serial}.${count}`, Math.floor(random() * replicas.length)];
  const heldLeaseIds = [...running];
  note({ kind: "opened", stream, replica, heldIds: heldLeaseIds });
  // The limit moves the worker from replica to replica while its jobs run.
  const limit = BigInt(maxMessages * pick([3, 10, 30]));
  const request = { queue, maxMessages, maxBytes: BigInt(maxBytes), limit, heldLeaseIds };
  try {
    for await (const { leases, lostLeaseIds } of replicas[replica].client.pull(request)) {
      if (lostLeaseIds.length > 0) note({ kind: "lost", ids: lostLeaseIds });
      for (const id of lostLeaseIds) running.delete(id);
      if (leases.length === 0) continue;
      note({ kind: "leased", stream, leases: leases.map(seen) });
      start(leases);
    }
  } catch {
    // Its replica has stopped or been killed.
    await sleep(100);
  }
}
