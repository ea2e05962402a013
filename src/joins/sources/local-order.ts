import { radixOrder, reordered } from "../../indexes/arrays.js";
import type { Span } from "../object-plan.js";
import type { Items } from "./items.js";

/** The items of a span in an order that keeps neighbours in time and space together, so that searches share the cache. */
export function localOrder({ lonE7, latE7, startMs }: Items, { start, end }: Span, apartMs: number): Uint32Array {
  const keys = new Uint32Array(end - start);
  const spread = (value: number): number => {
    let bits = (value >> 15) & 0xffff;
    bits = (bits | (bits << 8)) & 0x00ff00ff;
    bits = (bits | (bits << 4)) & 0x0f0f0f0f;
    bits = (bits | (bits << 2)) & 0x33333333;
    return (bits | (bits << 1)) & 0x55555555;
  };
  for (let i = 0; i < keys.length; i++) keys[i] = spread(lonE7[start + i]) | (spread(latE7[start + i]) << 1);
  const bySpace = radixOrder(keys, keys.length);
  if (apartMs === Infinity) return bySpace;
  for (let i = 0; i < keys.length; i++) keys[i] = startMs[start + i] / (4 * apartMs + 1);
  return reordered(bySpace, keys);
}
