// The JavaScript heap has a limit of its own, and reaching it ends the process. So input is measured against it.
import { getHeapStatistics, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { WakelineError } from "../protocol/errors.js";
import { inMiB } from "../protocol/limits.js";

const MiB = 2 ** 20;
/** V8 counts its young generation in the limit that it reports, but nothing can stay there. */
const YOUNG_BYTES = 48 * MiB;
/** The code of the server and of its libraries. */
const CODE_BYTES = 32 * MiB;
/** Past this share, V8 spends its time collecting, and soon gives up. */
const USABLE_SHARE = 0.85;
/** Smaller needs are added up, and looked into once they come to this much. */
const UNCHECKED_BYTES = MiB;

function oldSpaceBytes(): number {
  const flags = `${process.env.NODE_OPTIONS} ${process.execArgv.join(" ")}`;
  const given = [...flags.matchAll(/--max[-_]old[-_]space[-_]size=(\d+)/g)].at(-1)?.[1];
  return Math.min(Number(given) * MiB || Infinity, getHeapStatistics().heap_size_limit - YOUNG_BYTES);
}

const heapBytes = oldSpaceBytes();
const roomBytes = Math.max(heapBytes / 4, heapBytes - CODE_BYTES);

/** What stored data may take of the heap. The rest is for requests, snapshots and a restart. */
export const heapForDataBytes = Math.floor(0.4 * roomBytes);
/** A request that needs no more than this is sure to fit once others have ended. */
export const heapForRequestBytes = Math.floor(0.2 * roomBytes);

/** At least what a string takes on the heap, with a reference to it. */
export function textBytes(text: string): number {
  return 32 + 2 * text.length;
}

/** A text to keep. A slice of a larger string would keep all of that string alive. */
export function ownCopy(text: string): string {
  // V8 makes slices only from this length on.
  return text.length < 13 ? text : JSON.parse(JSON.stringify(text));
}

let collect: (() => void) | undefined;

/**
 * A shared buffer is freed only once every thread that saw it has collected its garbage, and its size
 * puts no pressure on any of them. So they have to be told.
 */
export function collectGarbage(): void {
  if (!collect) {
    setFlagsFromString("--expose-gc");
    collect = runInNewContext("gc") as () => void;
  }
  collect();
}

/** A collection at once stops a thread for about a millisecond for each MiB of its heap. */
const SMALL_HEAP_BYTES = 96 * MiB;
/** More than V8 lets be allocated outside its heap before it begins to collect. */
const PRESSURE_BYTES = 80 * MiB;

/** As `collectGarbage`, but a large heap is collected a little at a time, while the thread goes on. */
export function collectGarbageSoon(): void {
  if (getHeapStatistics().used_heap_size <= SMALL_HEAP_BYTES) collectGarbage();
  // Its pages are never touched, so it takes no memory.
  else void new ArrayBuffer(PRESSURE_BYTES);
}

export function tooLargeForHeap(): WakelineError {
  return new WakelineError(
    "too_large",
    `the request needs more than is free of the JavaScript heap (${inMiB(heapBytes)}); send it in parts, or raise Node's --max-old-space-size`,
    false,
    { limit: "heap" },
  );
}

/** Whether so much is free even without collecting garbage. */
export function isHeapFree(bytes: number): boolean {
  return getHeapStatistics().used_heap_size + bytes <= USABLE_SHARE * heapBytes;
}

let uncheckedBytes = 0;

/** Call before input makes about `bytes` of objects. Throws if they might not fit. The request has `heldBytes` already. */
export function ensureHeap(bytes: number, heldBytes: number = 0): void {
  uncheckedBytes += bytes;
  if (uncheckedBytes < UNCHECKED_BYTES) return;
  uncheckedBytes = 0;
  if (isHeapFree(bytes)) return;
  if (bytes > USABLE_SHARE * heapBytes) throw tooLargeForHeap();
  collectGarbage();
  // Without room to spare, every further check would collect again.
  if (isHeapFree(bytes + heapBytes / 20)) return;
  if (bytes + heldBytes > heapForRequestBytes) throw tooLargeForHeap();
  throw new WakelineError("busy", "other requests have filled the JavaScript heap; try again shortly");
}

/** What one request gathers on the heap, a piece at a time. */
export class HeapUse {
  bytes = 0;

  add(bytes: number): void {
    ensureHeap(bytes, this.bytes);
    this.bytes += bytes;
  }
}
