import type { z } from "zod";
import { countOr } from "../arguments.js";
import { invalid } from "../errors.js";
import { LIMITS } from "../limits.js";

interface Paged {
  readonly pageSize: number;
  readonly pageToken: string;
}

/** A page's size, and the place that its token stands for. */
export function readPage<T>(
  { pageSize, pageToken }: Paged,
  defaultSize: number,
  place: z.ZodType<T>,
): { size: number; from: T | undefined } {
  const size = countOr("page_size", pageSize, defaultSize, LIMITS.pageSize);
  try {
    return {
      size,
      from:
        pageToken === ""
          ? undefined
          : place.parse(JSON.parse(Buffer.from(pageToken.slice(0, 1000), "base64url").toString())),
    };
  } catch {
    throw invalid("page_token is not one that this call gave");
  }
}

export function pageToken(place: unknown): string {
  return place === undefined ? "" : Buffer.from(JSON.stringify(place)).toString("base64url");
}
