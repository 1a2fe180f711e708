import { distance } from "fastest-levenshtein";

/** Above any queue's or topic's name, so a longer text is no slip of one. */
const MAX_NAME_CHARS = 256;
/** Names that are compared in one search. */
export const MAX_CHOICES = 2000;

/** Case, separators, and the spaces and quotes that come with a pasted name. */
const plain = (name: string): string => name.toLowerCase().replace(/[\s._'"-]/g, "");

/** The choice that `name` is most likely a slip for, if any. Among equals it is the first in the alphabet. */
export function nearName(name: string, choices: readonly string[]): string | undefined {
  if (name.length > MAX_NAME_CHARS) return undefined;
  const typed = plain(name);
  // Any short name is near any other.
  const maxSlips = typed.length < 3 ? 0 : typed.length < 6 ? 1 : 2;
  let best: { choice: string; slips: number } | undefined;
  for (const choice of choices.slice(0, MAX_CHOICES)) {
    const meant = plain(choice);
    if (choice === name || Math.abs(meant.length - typed.length) > maxSlips) continue;
    const slips = countSlips(typed, meant);
    if (
      slips <= maxSlips &&
      (best === undefined || slips < best.slips || (slips === best.slips && choice < best.choice))
    )
      best = { choice, slips };
  }
  return best?.choice;
}

/** Letters added, dropped or changed. Two neighbours that are swapped count once, if that is the only slip. */
function countSlips(a: string, b: string): number {
  let start = 0;
  while (start < a.length && a[start] === b[start]) start++;
  const [restA, restB] = [a.slice(start), b.slice(start)];
  const isSwap =
    restA.length > 1 && restA[0] === restB[1] && restA[1] === restB[0] && restA.slice(2) === restB.slice(2);
  return isSwap ? 1 : distance(restA, restB);
}
