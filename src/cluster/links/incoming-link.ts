import { type Ask, askSchema, type Wire, type WireListener } from "./link.js";

/** A queue's end of a link that another replica has dialled. */
export interface LinkServer {
  readonly isClosed: boolean;
  receive(ask: Ask): void;
  close(why: string): void;
}

const KINDS: readonly unknown[] = askSchema.options.map((option) => option.shape.kind.value);

/** Checks a link that another replica has dialled, and hands what it asks to its queue. */
export function acceptLink(
  wire: Wire,
  replicaId: string,
  serve: (queue: string, fromReplicaId: string) => LinkServer | undefined,
): WireListener {
  let lender: LinkServer | undefined;
  let open = true;
  const refuse = (why: string): void => {
    open = false;
    wire.close(why);
  };
  return {
    frame({ items }) {
      for (const item of items) {
        if (!open || lender?.isClosed) return;
        if (!KINDS.includes((item as { kind?: unknown } | null)?.kind)) continue;
        const { data: ask } = askSchema.safeParse(item);
        if (ask === undefined) refuse("it was sent something that is not Sublet's protocol");
        else if (lender !== undefined) lender.receive(ask);
        else if (ask.kind !== "hello") refuse("a link must start with a hello");
        else if (ask.to !== replicaId)
          refuse(
            "that address leads to another replica, or this one has restarted. Each needs an advertise address of its own",
          );
        else {
          lender = serve(ask.queue, ask.from);
          if (lender === undefined) refuse("it has no queue of this name, though it is in the queue's group");
        }
      }
    },
    closed: (why) => lender?.close(why),
  };
}
