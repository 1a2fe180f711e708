import {
  type Account,
  type Depth,
  type Drop,
  MemoryPlanner,
  type Question,
  type Step,
} from "../../core/memory/planner.js";

/** A queue that holds memory, and can be made to give some back. */
export interface MemoryUser extends Account {
  /** Frees at least `bytes`, as far as `depth` allows. */
  drop(depth: Depth, bytes: number, nowMs: number): void;
  /** Room may have come free. */
  wake(): void;
}

/** The memory of all queues of a server. It carries out the drops that the planner decides on. */
export class Budget {
  readonly planner: MemoryPlanner;
  private readonly users = new Map<Account, MemoryUser>();

  constructor(limitBytes: number) {
    this.planner = new MemoryPlanner(limitBytes);
  }

  open(user: MemoryUser): void {
    this.users.set(user, user);
    this.planner.open(user);
  }

  close(user: MemoryUser): void {
    this.users.delete(user);
    this.planner.close(user);
  }

  /** The planner's last word on a question, after the drops that it asks for. */
  ask(question: Question, nowMs: number): Exclude<Step, Drop> {
    const { planner } = this;
    for (const made: Drop[] = []; ; ) {
      const step = planner.decide(question, made, nowMs);
      if (step.kind !== "drop") return step;
      const before = planner.usedBytes(step.account);
      this.users.get(step.account)?.drop(step.depth, step.bytes, nowMs);
      planner.dropped(step, before - planner.usedBytes(step.account), nowMs);
      made.push(step);
    }
  }

  /** To be called by a queue that has given memory back, so that one that waits need not sit out its time. */
  wakeWaiting(caller: MemoryUser): void {
    const first = this.planner.firstWaiting;
    if (first !== undefined && first !== caller) this.users.get(first)?.wake();
  }
}
