/**
 * The name under which a server takes its own place in each group after a crash, so that no one waits for the dead
 * member's session to end. Once Kafka has turned it down, the server joins with no name.
 */
export class StaticId {
  /** The groups in which this process may have left a member of that name. */
  private readonly used = new Set<string>();

  constructor(private name: string | undefined) {}

  /** For a new member. `isReused` if it may be given what an earlier member of this process asked for. */
  take(group: string): { readonly name: string | null; readonly isReused: boolean } {
    const isReused = this.name !== undefined && this.used.has(group);
    this.used.add(group);
    return { name: this.name ?? null, isReused };
  }

  /** Kafka has confirmed that its member has left. */
  left(group: string): void {
    this.used.delete(group);
  }

  /** Returns whether it was still in use. */
  giveUp(): boolean {
    const wasInUse = this.name !== undefined;
    this.name = undefined;
    return wasInUse;
  }
}
