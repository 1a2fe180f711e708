import type { Board } from "../board.js";
import { Heap } from "../collections/heap.js";
import { COST_BYTES } from "../memory/usage.js";
import type { Message } from "../message.js";
import { type Entry, State } from "./entry.js";

/** Keeps each entry of one partition in the heap of its state, and the counts and bytes that follow. */
export class Lanes {
  readonly fresh = new Heap<Entry>();
  readonly resumed = new Heap<Entry>();
  readonly loading = new Heap<Entry>();
  private readonly heaps: (Heap<Entry> | undefined)[] = new Array(State.Finished + 1).fill(undefined);
  private readonly counts: number[] = new Array(State.Finished + 1).fill(0);
  private readonly weights: number[] = new Array(State.Finished + 1).fill(0);

  constructor(private readonly board: Board) {
    this.heaps[State.Fresh] = this.fresh;
    this.heaps[State.Resumed] = this.resumed;
    this.heaps[State.Loading] = this.loading;
    this.heaps[State.Isolated] = board.isolated;
    this.heaps[State.Leased] = board.leased;
    this.heaps[State.Delayed] = board.delayed;
    this.heaps[State.Doomed] = board.doomed;
  }

  /** Not kept for Unread and Finished. */
  count(state: State): number {
    return this.counts[state] as number;
  }

  /** Roughly the memory of the entries in a state that have their payload. Not kept for Finished. */
  bytes(state: State): number {
    return this.weights[state] as number;
  }

  move(entry: Entry, state: State, rank: number): void {
    if (entry.state !== state) {
      this.heaps[entry.state]?.remove(entry);
      this.tally(entry, -1);
      entry.state = state;
      this.tally(entry, 1);
    }
    this.heaps[state]?.set(entry, rank);
  }

  setPayload(entry: Entry, payload: Message | undefined): void {
    this.tally(entry, -1);
    if (entry.payload !== undefined) this.board.usage.drop(entry.payload);
    entry.payload = payload;
    if (payload !== undefined) {
      this.board.usage.hold(payload);
      entry.timestampMs = payload.timestampMs;
    }
    this.tally(entry, 1);
  }

  private tally({ state, payload }: Entry, sign: 1 | -1): void {
    (this.counts[state] as number) += sign;
    if (payload !== undefined) {
      (this.weights[state] as number) += sign * (payload.bytes + COST_BYTES.entry + COST_BYTES.message);
    }
  }
}
