import { type CelValue, isCelList, isCelMap } from "@bufbuild/cel";
import { isNumeric, roundedOf, wholeOf } from "./numeric.js";
import { isWholeDouble } from "./whole-double.js";

/**
 * Below, at or above zero as `left` is to `right`, or NaN. Undefined unless one is a `WholeDouble` and both are numbers.
 * Beside a double that may have been rounded, a `WholeDouble` is rounded too, so that `double(x) == x` holds.
 */
export function compareBig(left: CelValue, right: CelValue): number | undefined {
  if (!(isWholeDouble(left) || isWholeDouble(right)) || !isNumeric(left) || !isNumeric(right)) return undefined;
  const wholeLeft = wholeOf(left);
  const wholeRight = wholeOf(right);
  return wholeLeft === undefined || wholeRight === undefined
    ? roundedOf(left) - roundedOf(right)
    : Number(wholeLeft - wholeRight);
}

/** Equality that uses `compareBig` at any depth. `otherwise` judges the rarer kinds, such as bytes and times. */
export function equality(
  otherwise: (left: CelValue, right: CelValue) => boolean,
): (left: CelValue, right: CelValue) => boolean {
  return function equals(left, right): boolean {
    if (left === right) return true;
    if (left === null || right === null) return false;
    if (typeof left !== "object" && typeof right !== "object")
      return isNumeric(left) && isNumeric(right) && left <= right && left >= right;
    if (isCelList(left) && isCelList(right)) {
      if (left.size !== right.size) return false;
      for (let at = 0; at < left.size; at++)
        if (!equals(left.get(at) as CelValue, right.get(at) as CelValue)) return false;
      return true;
    }
    if (isCelMap(left) && isCelMap(right)) {
      if (left.size !== right.size) return false;
      for (const [key, value] of left) {
        const other = right.get(key);
        if (other === undefined || !equals(value, other)) return false;
      }
      return true;
    }
    const order = compareBig(left, right);
    return order === undefined ? otherwise(left, right) : order === 0;
  };
}
