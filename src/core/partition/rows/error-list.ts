import { formFor } from "../../checkpoint/error-gist.js";
import { COST_BYTES, type Usage } from "../../memory/usage.js";

interface Shared {
  readonly id: number;
  readonly text: string;
  users: number;
}

/** The errors of one partition's rows, each kept once. An id fits 16 bits, and 0 stands for no error. */
export class ErrorList {
  private readonly byText = new Map<string, Shared>();
  private readonly byId: (Shared | undefined)[] = [undefined];
  private readonly freeIds: number[] = [];

  constructor(private readonly usage: Usage) {}

  textOf(id: number): string {
    return this.byId[id]?.text ?? "";
  }

  /** `release` must follow. */
  use(error: string): number {
    if (error === "") return 0;
    const form = formFor(error, this.byText);
    let shared = this.byText.get(form);
    if (shared === undefined) {
      // A slice of a string keeps all of that string alive, and a copy does not.
      const text = Buffer.from(form, "utf16le").toString("utf16le");
      shared = { id: this.freeIds.pop() ?? this.byId.length, text, users: 0 };
      this.byId[shared.id] = shared;
      this.byText.set(text, shared);
      this.usage.keepRows(bytesOf(shared));
    }
    shared.users++;
    return shared.id;
  }

  release(id: number): void {
    const shared = this.byId[id];
    if (shared === undefined || --shared.users > 0) return;
    this.byId[id] = undefined;
    this.byText.delete(shared.text);
    this.freeIds.push(id);
    this.usage.keepRows(-bytesOf(shared));
  }

  /** Gives its memory back. */
  close(): void {
    for (const shared of this.byText.values()) this.usage.keepRows(-bytesOf(shared));
    this.byText.clear();
    this.byId.length = 1;
    this.freeIds.length = 0;
  }
}

function bytesOf({ text }: Shared): number {
  return COST_BYTES.errorText + 2 * text.length;
}
