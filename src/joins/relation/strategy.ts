import { columnBytes } from "../../indexes/arrays.js";
import type { JoinTuning } from "../context.js";
import type { SideName } from "../sources/side.js";
import type { Conditions } from "./matcher.js";

export type Strategy =
  { name: "broadcast"; small: SideName; asGrid: boolean; why: string } | { name: "bins"; why: string };

const MOST_BROADCAST_ITEMS = 250_000;
/** A broadcast index knows nothing of time or keys, which matters only with more items than this. */
const FEW_ITEMS = 64;
/** About what the polygon grid takes for each shape, beyond a few times its coordinates. */
const GRID_BYTES_PER_SHAPE = 512;

/** Chooses from the sides' counts and the kinds of condition. */
export function chooseStrategy(
  { left, right, space, time, on }: Conditions,
  isSummary: boolean,
  { forced, broadcastBytes }: JoinTuning,
): Strategy {
  const bins = (why: string): Strategy => ({ name: "bins", why });
  if (space === undefined)
    return bins("there is no condition on space, so the right side is sorted by key and by time or value");
  if (forced === "regular grid" || forced === "quadtree") return bins("it was forced");

  const pointsAndShapes = typeof space === "string" && !left.shapes !== !right.shapes;
  const preferred = (pointsAndShapes ? left.shapes : left.count < right.count) ? "left" : "right";
  const small: SideName = forced ? (forced === "broadcast left" ? "left" : "right") : preferred;
  const [items, others] = small === "left" ? [left, right] : [right, left];
  const asGrid = pointsAndShapes && items.shapes !== undefined;
  if (!forced) {
    if (items.count > MOST_BROADCAST_ITEMS) return bins("neither side is small");
    if (asGrid && items.count > 4 * others.count && items.count > FEW_ITEMS)
      return bins("there are too few points to repay a polygon grid");
    if (isSummary && !asGrid && !right.shapes && items.count > FEW_ITEMS)
      return bins("bins sum up the points at one spot together");
    const isPicky = (time !== undefined && items.startMs.some(Number.isFinite)) || on.some(({ op }) => op === "eq");
    // Versions of a few fences pile up at one place, and so do items of every time and key.
    if (isPicky && items.count > (asGrid ? FEW_ITEMS ** 2 : FEW_ITEMS))
      return bins("bins can also pass over other times and keys");
  }
  const bytes = asGrid ? 3 * columnBytes(items.shapes) + GRID_BYTES_PER_SHAPE * items.count : 24 * items.count;
  if (bytes > broadcastBytes) return bins(`the ${small} side proved too large to broadcast, at about ${bytes} bytes`);
  return {
    name: "broadcast",
    small,
    asGrid,
    why: `the ${small} side is small: ${items.count} items against ${others.count}`,
  };
}
