/**
 * Checks promises P1 to P5 from the outside: from what was produced, what workers saw and said, and
 * what was committed. It knows nothing of Sublet's code. It is for runs of real processes, whose timing is loose.
 */

interface Tracked {
  readonly name: string;
  readonly offset: number;
  /** The message before it in its key's line. */
  readonly previous: Tracked | undefined;
  /** The leases of its key, or its own if it has none, that may still be live. */
  readonly live: Set<Held>;
  /** Dead-lettered or filtered out. */
  excused: boolean;
  /** Acks that were sent and not refused. */
  acks: number;
  ackedAtMs: number | undefined;
  stored: boolean;
}

interface Held {
  readonly message: Tracked;
  readonly stream: StreamRecord;
  readonly leasedAtMs: number;
  untilMs: number;
}

interface StreamRecord {
  readonly maxMessages: number;
  readonly held: Set<Held>;
}

export class PromiseChecker {
  readonly violations: string[] = [];
  /** Acks sent for a message that had one already. */
  duplicated = 0;
  private readonly partitions = new Map<
    number,
    { messages: Map<number, Tracked>; inOrder: Tracked[]; checked: number; commit: number }
  >();
  private readonly lastOfKey = new Map<string, Tracked>();
  private readonly leases = new Map<string, Held>();
  private upsetUntilMs = -Infinity;

  /** `slackMs` is the longest that a lease may take to reach its worker. */
  constructor(
    private readonly nowMs: () => number,
    private readonly slackMs: number,
  ) {}

  /** In offset order. `line` is what the message is ordered by, or null. */
  produced(partition: number, offset: number, line: string | null) {
    const state = this.partitions.get(partition) ?? { messages: new Map(), inOrder: [], checked: 0, commit: 0 };
    this.partitions.set(partition, state);
    const previous = line === null ? undefined : this.lastOfKey.get(`${partition} ${line}`);
    const live = previous?.live ?? new Set();
    const message = {
      name: `${partition}/${offset}`,
      offset,
      previous,
      live,
      excused: false,
      acks: 0,
      ackedAtMs: undefined,
      stored: false,
    };
    if (line !== null) this.lastOfKey.set(`${partition} ${line}`, message);
    state.messages.set(offset, message);
    state.inOrder.push(message);
  }

  excused(partition: number, offset: number) {
    this.find(partition, offset).excused = true;
  }

  /** A server has died or lost its partitions, or will have within `forMs`. Leases and uncommitted finishes may be forgotten. */
  upset(forMs = 0) {
    this.upsetUntilMs = Math.max(this.upsetUntilMs, this.nowMs() + forMs);
  }

  openStream(maxMessages: number): StreamRecord {
    return { maxMessages, held: new Set() };
  }

  leased(stream: StreamRecord, lease: { id: string; partition: number; offset: number; durationMs: number }) {
    const nowMs = this.nowMs();
    const message = this.find(lease.partition, lease.offset);
    const sinceUpset = (atMs: number) => atMs - this.slackMs > this.upsetUntilMs;
    if (this.leases.has(lease.id)) this.fail(`P3: the lease id ${lease.id} was given twice`);
    if (message.stored) this.fail(`P2: ${message.name} came back after its finish was committed`);
    else if (message.ackedAtMs !== undefined && sinceUpset(message.ackedAtMs))
      this.fail(`P2: ${message.name} came back after its ack, with no crash`);

    let earlier = message.previous;
    while (earlier?.excused) earlier = earlier.previous;
    if (earlier !== undefined && earlier.acks === 0)
      this.fail(`P3: ${message.name} went out before ${earlier.name}, of the same key, had finished`);
    for (const other of message.live) {
      if (nowMs < other.untilMs && sinceUpset(other.leasedAtMs))
        this.fail(`P3: ${message.name} went out while ${other.message.name} was leased`);
    }
    message.live.clear();

    const held = { message, stream, leasedAtMs: nowMs, untilMs: nowMs + lease.durationMs - this.slackMs };
    this.leases.set(lease.id, held);
    message.live.add(held);
    stream.held.add(held);
    if (stream.held.size <= stream.maxMessages) return;
    for (const other of stream.held) if (other.untilMs <= nowMs) stream.held.delete(other);
    if (stream.held.size > stream.maxMessages)
      this.fail(`P4: a stream that asked for ${stream.maxMessages} holds ${stream.held.size}`);
  }

  /** The worker has been told that the lease is lost, or has let go of it. */
  ended(leaseId: string) {
    const held = this.leases.get(leaseId);
    held?.message.live.delete(held);
    held?.stream.held.delete(held);
  }

  /** Call the result with the server's answer. */
  extending(leaseId: string, durationMs: number) {
    const held = this.leases.get(leaseId) as Held;
    const untilMs = this.nowMs() + durationMs - this.slackMs;
    held.untilMs = Math.min(held.untilMs, untilMs);
    return (succeeded: boolean) => {
      if (succeeded) held.untilMs = untilMs;
    };
  }

  /** Call the result with the server's answer, if one comes. */
  acking(leaseId: string) {
    const { message } = this.leases.get(leaseId) as Held;
    const sentAtMs = this.nowMs();
    this.ended(leaseId);
    if (message.acks++ > 0) this.duplicated++;
    return (answer: "refused" | "taken" | "committed") => {
      if (answer === "refused") message.acks--;
      else message.ackedAtMs = sentAtMs;
      if (answer === "committed") message.stored = true;
    };
  }

  committed(partition: number, offset: number) {
    const state = this.partitions.get(partition);
    if (state === undefined) return;
    if (offset < state.commit)
      this.fail(`P2: the commit of partition ${partition} went back from ${state.commit} to ${offset}`);
    state.commit = offset;
    for (; state.checked < state.inOrder.length && state.inOrder[state.checked].offset < offset; state.checked++) {
      const message = state.inOrder[state.checked];
      if (message.acks === 0 && !message.excused)
        this.fail(`P1: the commit ${offset} passed ${message.name}, which is not finished`);
    }
  }

  /** The messages that no one has finished. With `behind`, those that wait in line behind that lease are left out (P5). */
  unfinished(behind?: string) {
    const line = behind === undefined ? undefined : this.leases.get(behind)?.message.live;
    return [...this.partitions.values()]
      .flatMap(({ inOrder }) => inOrder)
      .filter(({ acks, excused, live }) => acks === 0 && !excused && live !== line)
      .map(({ name }) => name);
  }

  fail(violation: string) {
    if (this.violations.length < 20) this.violations.push(violation);
  }

  private find(partition: number, offset: number) {
    const message = this.partitions.get(partition)?.messages.get(offset);
    if (message === undefined) throw new Error(`${partition}/${offset} was never produced`);
    return message;
  }
}
