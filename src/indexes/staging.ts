import { WakelineError } from "../protocol/errors.js";
import { inMiB, limits, overLimit } from "../protocol/limits.js";
import type { Footprint } from "./footprint.js";
import { ensureHeap, tooLargeForHeap } from "./heap.js";

const countedNames = [
  "fleets",
  "layers",
  "watches",
  "sinks",
  "objectsPerFleet",
  "versionsPerLayer",
  "verticesPerLayer",
  "eventsPerWrite",
] as const;
export type CountLimit = (typeof countedNames)[number];

/** What one change may take, and the most that there may be of each thing after it. */
export type Allowance = Footprint & Record<CountLimit, number>;

export const UNLIMITED = Object.fromEntries(
  ["bytes", "heapBytes", ...countedNames].map((name) => [name, Infinity]),
) as unknown as Allowance;

export function allowanceOf({ bytes, heapBytes }: Footprint): Allowance {
  return { ...limits, bytes, heapBytes };
}

/**
 * A change that is being worked out before it is logged. What it takes is added up, so that it is refused as soon as
 * that is too much, and each of its steps can be undone. No reader sees any of it meanwhile.
 */
export class Staging implements Footprint {
  bytes = 0;
  heapBytes = 0;
  events = 0;
  readonly allowance: Allowance;
  /** Absent for a change that is already in the log, and so cannot be taken back. */
  private readonly undoSteps: (() => void)[] | undefined;

  private constructor(allowance: Allowance, undoSteps: (() => void)[] | undefined) {
    this.allowance = allowance;
    this.undoSteps = undoSteps;
  }

  static within(allowance: Allowance): Staging {
    return new Staging(allowance, []);
  }

  /** For a change that has been decided elsewhere, or before a restart. */
  static final(allowance: Allowance = UNLIMITED): Staging {
    return new Staging(allowance, undefined);
  }

  get isReversible(): boolean {
    return this.undoSteps !== undefined;
  }

  /** Call before taking memory. */
  spend(offHeapBytes: number, heapBytes: number = 0): void {
    const { allowance } = this;
    this.bytes += offHeapBytes + heapBytes;
    this.heapBytes += heapBytes;
    if (this.bytes > allowance.bytes) throw tooCostly(allowance.bytes);
    if (this.heapBytes > allowance.heapBytes) throw tooLargeForHeap();
    if (heapBytes > 0) this.borrow(heapBytes);
  }

  /** Call before making objects that are gone once the change has been worked out. */
  borrow(heapBytes: number): void {
    if (this.allowance.heapBytes < Infinity) ensureHeap(heapBytes, this.heapBytes);
  }

  countEvent(): void {
    if (++this.events > this.allowance.eventsPerWrite)
      throw overLimit("eventsPerWrite", "the number of events", "send the fixes in smaller writes");
  }

  checkCount(limit: CountLimit, count: number, what: string, remedy: string): void {
    if (count > this.allowance[limit]) throw overLimit(limit, what, remedy);
  }

  onUndo(step: () => void): void {
    this.undoSteps?.push(step);
  }

  undo(): void {
    for (let step = this.undoSteps?.pop(); step; step = this.undoSteps?.pop()) step();
  }
}

function tooCostly(allowedBytes: number): WakelineError {
  return new WakelineError(
    "too_large",
    `the write, with any events and visits that it causes, needs over the ${inMiB(allowedBytes)} that the limit --max-memory leaves for one; send it in parts, or raise the limit`,
    false,
    { limit: "maxMemory" },
  );
}

const costLimits = new Set([
  "maxMemory",
  "heap",
  "eventsPerWrite",
  "fixesPerWrite",
  "propsPerFix",
  "pendingWriteBytes",
  "clusterEventsPerRecord",
]);

/** Whether a write was refused for what it would take, so that its parts might each be let in. */
export function isTooCostly(error: unknown): error is WakelineError & { code: "too_large" } {
  return error instanceof WakelineError && error.code === "too_large" && costLimits.has(error.details?.limit ?? "");
}
