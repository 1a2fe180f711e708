import { seeded } from "../support/until.js";

/** Every choice of one run, from its seed. */
export class Chance {
  readonly random: () => number;

  constructor(seed: number) {
    this.random = seeded(seed);
  }

  /** Both ends are included. */
  between(low: number, high: number) {
    return low + Math.floor(this.random() * (high - low + 1));
  }

  pick<T>(choices: readonly T[]) {
    return choices[this.between(0, choices.length - 1)];
  }

  happens(likelihood: number) {
    return this.random() < likelihood;
  }
}
