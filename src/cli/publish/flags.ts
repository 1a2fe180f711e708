import type { ClientFlags } from "../client-options.js";

export const SPLITS = ["lines", "json", "items", "none"] as const;

export interface PublishFlags extends ClientFlags {
  readonly file?: string;
  readonly split?: (typeof SPLITS)[number];
  readonly literal?: boolean;
  readonly key?: string;
  readonly keySeparator?: string;
  readonly header?: [string, string][];
  readonly partition?: number;
  readonly delay?: number;
  readonly at?: number;
  readonly atomic?: boolean;
  readonly binary?: boolean;
  readonly json?: boolean;
}

/** A tab is hard to type, so `\t` stands for one. */
export function separatorOf({ keySeparator }: PublishFlags): Buffer | undefined {
  return keySeparator === undefined ? undefined : Buffer.from(keySeparator === "\\t" ? "\t" : keySeparator);
}
