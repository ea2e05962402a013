import { ChangeLog } from "../changes.js";
import type { Dictionary } from "../dictionary.js";
import type { Latest } from "../trajectories/latest.js";
import { Quadtree } from "./quadtree.js";

/**
 * Where a fleet's objects are now. A write only notes which objects moved, and the tree catches up when it is next
 * searched. So a fleet that nobody asks about pays nothing, and an object that moves often is filed once.
 */
export class PositionIndex {
  readonly changes = new ChangeLog();
  readonly tree = new Quadtree();
  private readonly ids: Dictionary;
  private readonly latest: Latest;
  /** The objects below this were there before the log began, and have yet to be filed. */
  private unfiled: number;
  private sequence = 0;

  constructor(ids: Dictionary, latest: Latest) {
    this.ids = ids;
    this.latest = latest;
    this.unfiled = ids.span;
  }

  get bytes(): number {
    return this.changes.bytes + this.tree.bytes;
  }

  /** Files at most so many objects, and says whether the tree is then up to date. */
  catchUp(most: number): boolean {
    if (this.unfiled > 0) {
      for (const end = Math.max(0, this.unfiled - most); this.unfiled > end; ) this.file(--this.unfiled);
      if (this.unfiled > 0) return false;
    }
    if (this.sequence === this.changes.end) return true;
    const { objects, next } = this.changes.since(this.sequence, most);
    for (let i = 0; i < objects.length; i++) this.file(objects[i]);
    this.sequence = next;
    return next === this.changes.end;
  }

  private file(object: number): void {
    if (this.ids.idOf(object) === undefined) this.tree.remove(object);
    else this.tree.set(object, this.latest.lonE7[object], this.latest.latE7[object]);
  }
}
