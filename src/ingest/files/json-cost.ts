import { ensureHeap, isHeapFree } from "../../indexes/heap.js";

/** No JSON takes more than this for each of its characters, once parsed. */
const MOST_BYTES_PER_CHARACTER = 40;
const LEAST_COUNTED_LENGTH = 1 << 15;
/** An object or a list; a place in one, with a number or a string's header; a key that no other object has. */
const [CONTAINER_BYTES, MEMBER_BYTES, KEY_BYTES] = [64, 32, 40];

const costs = new Uint8Array(128);
for (const [characters, bytes] of [
  ["{[", CONTAINER_BYTES + MEMBER_BYTES],
  [",", MEMBER_BYTES],
  [":", KEY_BYTES],
  // In a binary frame, an escaped line end stands for a comma.
  ["\\", MEMBER_BYTES],
] as const)
  for (const character of characters) costs[character.charCodeAt(0)] = bytes;

/** Throws if parsing JSON might not fit the heap. Its cost is counted from its punctuation, but only when that matters. */
export function ensureHeapToParse(json: string | Uint8Array): void {
  const mostBytes = json.length * MOST_BYTES_PER_CHARACTER;
  if (json.length < LEAST_COUNTED_LENGTH) ensureHeap(mostBytes);
  else if (!isHeapFree(mostBytes)) ensureHeap(countedCost(json));
}

function countedCost(json: string | Uint8Array): number {
  // Bytes become text first, and text that came in pieces is joined.
  ensureHeap(2 * json.length);
  let bytes = (typeof json === "string" ? 1 : 3) * json.length;
  if (typeof json === "string") for (let at = 0; at < json.length; at++) bytes += costs[json.charCodeAt(at) & 127];
  else for (let at = 0; at < json.length; at++) bytes += costs[json[at] & 127];
  return bytes;
}
