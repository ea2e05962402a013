import { invariant } from "../../protocol/errors.js";
import { withRoom } from "../arrays.js";
import { type Fixes, timeAt } from "./columns.js";
import type { Head } from "./head.js";
import type { Latest } from "./latest.js";
import { endRowOf, entryOf, type Slice } from "./slice.js";

/** Where a fix is stored. Those columns never change, so it may be read later. */
export interface StoredFix {
  fixes: Fixes;
  row: number;
}

/** Finds each object's newest fix, with its props, without sealing the head. */
export class NewestFixes {
  private readonly latest: Latest;
  private head: Head;
  private slices: readonly Slice[] = [];
  private known: readonly Fixes[] | undefined;
  /**
   * Two words by object: where its fix was last found, as `firstTag` plus an index into `tables`, and the row there.
   * Other slices raise `firstTag`, which makes all tags stale at once.
   */
  private places = new Uint32Array(0);
  private firstTag = 1;

  constructor(latest: Latest, head: Head) {
    this.latest = latest;
    this.head = head;
  }

  /** All the columns of the fleet as it stands, the head's last. */
  get tables(): readonly Fixes[] {
    this.known ??= [...this.slices, this.head.view()];
    return this.known;
  }

  /** Call before fixes of objects numbered below `span` are added to the head. */
  prepare(span: number): void {
    this.places = withRoom(this.places, 2 * span);
    this.known = undefined;
  }

  noteInHead(object: number, row: number): void {
    this.places[2 * object] = this.firstTag + this.slices.length;
    this.places[2 * object + 1] = row;
  }

  noteSlices(slices: readonly Slice[], head: Head): void {
    this.firstTag += this.slices.length + 1;
    if (this.firstTag > 2 ** 31) {
      for (let at = 0; at < this.places.length; at += 2) this.places[at] = 0;
      this.firstTag = 1;
    }
    [this.slices, this.head, this.known] = [slices, head, undefined];
  }

  of(object: number): StoredFix {
    return { fixes: this.tableOf(object), row: this.rowOf(object) };
  }

  tableOf(object: number): Fixes {
    if (this.places[2 * object] < this.firstTag) this.find(object);
    const table = this.places[2 * object] - this.firstTag;
    return table < this.slices.length ? this.slices[table] : this.tables[table];
  }

  /** In the table that `tableOf` has just given. */
  rowOf(object: number): number {
    return this.places[2 * object + 1];
  }

  private find(object: number): void {
    const { places, slices } = this;
    const timeMs = this.latest.timeMs[object];
    let table = slices.length;
    for (let isFound = this.head.holdsAt(places[2 * object + 1], object, timeMs); !isFound; ) {
      const slice = slices[--table];
      invariant(slice, "an object's newest fix is stored");
      const entry = timeMs < slice.minMs || timeMs > slice.maxMs ? -1 : entryOf(slice, object);
      if (entry < 0) continue;
      places[2 * object + 1] = endRowOf(slice, entry) - 1;
      isFound = timeAt(slice, places[2 * object + 1]) === timeMs;
    }
    places[2 * object] = this.firstTag + table;
  }
}
