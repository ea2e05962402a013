import { invariant } from "../../protocol/errors.js";
import type { FixColumns } from "./columns.js";
import type { Head } from "./head.js";
import type { Latest } from "./latest.js";
import { entryOf, type Slice } from "./slice.js";

/** Where a fix is stored. Those columns never change, so it may be read later. */
export interface StoredFix {
  fixes: FixColumns;
  row: number;
}

/** Finds an object's newest fix, with its props, without sealing the head. It serves until the fleet next changes. */
export class NewestFixes {
  /** All the columns of the fleet. */
  readonly tables: readonly FixColumns[];
  private readonly head: Head;
  private readonly headFixes: FixColumns;
  private readonly slices: readonly Slice[];
  private readonly latest: Latest;
  private readonly headRows: Uint32Array;

  /** `headRows` is by object. An entry is stale once its head has been sealed, which the row itself shows. */
  constructor(slices: readonly Slice[], head: Head, headRows: Uint32Array, latest: Latest) {
    this.head = head;
    this.headFixes = head.view();
    this.slices = slices;
    this.latest = latest;
    this.headRows = headRows;
    this.tables = [...slices, this.headFixes];
  }

  of(object: number): StoredFix {
    const timeMs = this.latest.timeMs[object];
    if (this.head.holdsAt(this.headRows[object], object, timeMs))
      return { fixes: this.headFixes, row: this.headRows[object] };
    for (let i = this.slices.length - 1; i >= 0; i--) {
      const slice = this.slices[i];
      const entry = timeMs < slice.minMs || timeMs > slice.maxMs ? -1 : entryOf(slice, object);
      const row = entry < 0 ? -1 : slice.rowStart[entry + 1] - 1;
      if (row >= 0 && slice.baseMs + slice.time[row] === timeMs) return { fixes: slice, row };
    }
    invariant(false, "an object's newest fix is stored");
  }
}
