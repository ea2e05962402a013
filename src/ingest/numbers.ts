import { limits } from "../protocol/limits.js";

const DECIMAL = /^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$/;
const PLAIN_DECIMAL = /^-?(0|[1-9]\d*)(\.\d+)?$/;
const ANGLE =
  /^([NSEW])?\s*(-?\d+(?:\.\d+)?)\s*(?:[°º]\s*(?:(\d+(?:\.\d+)?)\s*['′]\s*(?:(\d+(?:\.\d+)?)\s*(?:"|″|'')\s*)?)?)?([NSEW])?$/i;

function withDecimalPoint(text: string): string {
  return text.trim().replace("−", "-").replace(",", ".");
}

const POWERS_OF_TEN = Array.from({ length: 16 }, (_, power) => Number(`1e${power}`));

/** NaN unless the text is up to 15 digits with perhaps a minus and a point. Both numbers of the division are exact, so it rounds as `Number` does. */
function shortDecimal(text: string): number {
  const first = Number(text.charCodeAt(0) === 45);
  let [whole, point] = [0, -1];
  if (text.length - first > 15 || text.length === first) return Number.NaN;
  for (let at = first; at < text.length; at++) {
    const digit = text.charCodeAt(at) - 48;
    if (digit >= 0 && digit <= 9) whole = whole * 10 + digit;
    else if (digit === -2 && point < 0 && at > first) point = at;
    else return Number.NaN;
  }
  return (first ? -whole : whole) / POWERS_OF_TEN[point < 0 ? 0 : text.length - 1 - point];
}

/** A number from text that may have a decimal comma. Any other value comes back as it is. */
export function readNumber(value: unknown): unknown {
  if (typeof value === "bigint") return Number(value);
  if (typeof value !== "string" || value.length > 64) return value;
  const short = shortDecimal(value);
  if (!Number.isNaN(short)) return short;
  if (DECIMAL.test(value)) return Number(value);
  const text = withDecimalPoint(value);
  return DECIMAL.test(text) ? Number(text) : value;
}

/** As `readNumber`, and also "106.3W" or 30°16'12"N. `sides` are the letters for plus and for minus. */
export function readDegrees(value: unknown, sides: "EW" | "NS"): unknown {
  const number = readNumber(value);
  if (typeof number !== "string" || number.length > 64) return number;
  const [, before, degrees, minutes = "0", seconds = "0", after] = ANGLE.exec(withDecimalPoint(number)) ?? [];
  const side = (before ?? after)?.toUpperCase();
  if (!degrees || (before && after) || +minutes >= 60 || +seconds >= 60) return value;
  if (side && (!sides.includes(side) || degrees.startsWith("-"))) return value;
  const size = Math.abs(+degrees) + +minutes / 60 + +seconds / 3600;
  return side === sides[1] || degrees.startsWith("-") ? -size : size;
}

/** The members of GeoJSON and TopoJSON that hold numbers, or other such members. */
const SHAPE_MEMBERS = ["coordinates", "geometries", "arcs", "transform", "scale", "translate"];

/**
 * A geometry with its quoted numbers as numbers. Only the parts that change are copied.
 * A comma is no decimal mark here, since "10,50" is as likely a whole position.
 */
export function withNumbersUnquoted(shape: unknown, depth: number = 0): unknown {
  if (typeof shape === "string") return shape.length <= 64 && DECIMAL.test(shape.trim()) ? Number(shape) : shape;
  if (typeof shape !== "object" || shape === null || depth > limits.nesting) return shape;
  if (Array.isArray(shape)) {
    let copy: unknown[] | undefined;
    for (let at = 0; at < shape.length; at++) {
      if (typeof shape[at] === "number") continue;
      const member = withNumbersUnquoted(shape[at], depth + 1);
      if (member === shape[at]) continue;
      copy ??= [...shape];
      copy[at] = member;
    }
    return copy ?? shape;
  }
  let result = shape as Record<string, unknown>;
  for (const key of SHAPE_MEMBERS) {
    const member = withNumbersUnquoted(result[key], depth + 1);
    if (member !== result[key]) result = { ...result, [key]: member };
  }
  return result;
}

/** A table's cell as a prop: a number if it is a plain decimal that survives the trip, and else its text. */
export function cellValue(cell: string, decimalComma: boolean): string | number {
  if (cell.length > 17) return cell;
  const text = decimalComma ? cell.replace(",", ".") : cell;
  return PLAIN_DECIMAL.test(text) && (text.length <= 15 || text.replace(/\D/g, "").length <= 15) ? Number(text) : cell;
}

/** A 64-bit integer as a prop: a number if that keeps every digit, and else its text. */
export function bigintValue(value: bigint): string | number {
  return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
}
