import type { Path } from "./setting-tree.js";

/** One setting from one source, before it is checked. */
export interface Given {
  readonly path: Path;
  /** A section or a list is given first, and then what is in it. */
  readonly value: string | { readonly opens: "section" | "list" };
  /** Such as `sublet.yaml:12`, `--lease` or `SUBLET_LEASE`. */
  readonly origin: string;
  /** That of the file that gave it. */
  readonly folder?: string;
  /** Written out between quotes, and so plainly meant as text. */
  readonly isQuoted?: boolean;
  /** Why it cannot be used, which matters only if no other source replaces it. */
  readonly fault?: string;
}

/** Something that does not stop the server, and that the user should know. */
export interface Note {
  readonly level: "info" | "warn";
  readonly text: string;
}
