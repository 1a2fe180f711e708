import type { Stretch } from "../../records/stretch.js";
import type { Flow } from "../flow.js";
import type { Intake } from "../intake.js";
import type { Rules } from "../rules.js";

/** What the reader has at the ledger's position. */
export interface Offer {
  readonly stretch: Stretch;
  /** The bookkeeping has room for the messages below this. */
  readonly endOffset: number;
  /** About how many follow the position, in the stretch and after it. */
  readonly followingCount: number;
  readonly sinceMs: number;
}

/**
 * The next messages of a partition, while they are at hand and could go out in a run. To the rest of the ledger they
 * are unread, so the offer can be withdrawn at any time.
 */
export class Unopened {
  private offered: Offer | undefined = undefined;

  constructor(
    private readonly intake: Intake,
    private readonly flow: Flow,
    private readonly rules: Pick<Rules, "wallMs">,
    private readonly mayLease: () => void,
  ) {}

  /** Whether the queue's settings allow runs at all. */
  get isAllowed(): boolean {
    return this.intake.mayPassOver;
  }

  /** How many could start a run now. With 0, the reader has to open them. */
  get count(): number {
    const { offered, intake } = this;
    if (offered === undefined) return 0;
    const { position } = intake;
    const isAtHand = position >= offered.stretch.firstOffset && position < offered.endOffset;
    return isAtHand && intake.isRestUnknown(offered.sinceMs) && this.flow.canAdmit(position)
      ? offered.endOffset - position
      : 0;
  }

  /** Only while `count` is above 0, as are the next two. */
  get offer(): Offer {
    return this.offered as Offer;
  }

  get nextBytes(): number {
    const { position } = this.intake;
    return this.offer.stretch.sizes.between(position, position + 1);
  }

  /** Opens up to `most` of them as if they had just been read. */
  open(most: number, nowMs: number): void {
    const { intake } = this;
    const { position } = intake;
    const piece = this.offer.stretch.piece(position, position + Math.min(most, this.count));
    intake.receive(piece, { nowMs, wallMs: this.rules.wallMs });
  }

  /** Returns whether a run could start from it. */
  take(offer: Offer): boolean {
    this.offered = offer;
    if (this.count > 0) this.mayLease();
    else this.withdraw();
    return this.offered !== undefined;
  }

  withdraw(): void {
    this.offered = undefined;
  }
}
