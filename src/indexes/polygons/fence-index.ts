import type { Staging } from "../staging.js";
import { type Fence, type GridSnapshot, type PlacedFence, PolygonGrid, type SideSnapshot } from "./grid.js";

/** Small enough that collecting a side's garbage takes a few milliseconds. */
const FENCES_PER_SIDE = 4096;
/** Few fixes ever meet one fence of a stream, so its outline is worth few cells. */
const CELLS_PER_SIDE_FENCE = 3;

interface Side {
  readonly grid: PolygonGrid;
  /** Its fences last about equally long, so that it is alive for no longer than it must be. */
  readonly lifespanClass: number;
  /** Replaced at each change. */
  state: { fences: number; fromMs: number; toMs: number };
  snapshot: SideSnapshot | undefined;
}

const lifespanClassOf = ({ fromMs, toMs }: Fence): number =>
  toMs === Infinity ? Infinity : Math.min(64, Math.floor(Math.log2(Math.max(1, toMs - fromMs) + 60_000) / 4));

/**
 * The fences of a layer: one main grid, and side grids for a stream of fences that come and go, such as orders.
 *
 * In the main grid, each new epoch would index all living fences again, at once. A side has a fixed size and is never
 * cut, so a change costs the same however many fences there have been. The price is that a fix is looked up in each
 * side that is alive at its time, and that no fix can be skipped.
 */
export class FenceIndex {
  private readonly main = new PolygonGrid();
  private sides: readonly Side[] = [];
  private readonly sideOfGrid = new WeakMap<PolygonGrid, Side>();
  private readonly touched = new Set<Side>();
  private current: GridSnapshot | undefined;

  get bytes(): number {
    return this.sides.reduce((sum, { grid }) => sum + grid.bytes, this.main.bytes);
  }

  snapshot(): GridSnapshot {
    this.current ??= { ...this.main.snapshot(), sides: this.sides.map(snapshotOf) };
    return this.current;
  }

  isInSide({ grid }: PlacedFence): boolean {
    return grid !== this.main;
  }

  addToMain(fences: readonly Fence[], layerSize: number, staging: Staging): PlacedFence[] {
    this.willChange(staging);
    return fences.length > 0 ? this.main.add(fences, layerSize, staging) : [];
  }

  addToSides(fences: readonly Fence[], staging: Staging): PlacedFence[] {
    this.willChange(staging);
    const placed: PlacedFence[] = new Array(fences.length);
    const classes = fences.map(lifespanClassOf);
    const order = [...fences.keys()].sort((a, b) => classes[a] - classes[b] || fences[a].fromMs - fences[b].fromMs);
    for (let start = 0, end = 0; start < order.length; start = end) {
      const side = this.sideWithRoom(classes[order[start]]);
      const state = { ...side.state };
      for (; end < order.length && classes[order[end]] === side.lifespanClass; end++) {
        if (state.fences === FENCES_PER_SIDE) break;
        state.fences++;
        state.fromMs = Math.min(state.fromMs, fences[order[end]].fromMs);
        state.toMs = Math.max(state.toMs, fences[order[end]].toMs);
      }
      this.setState(side, state, staging);
      const members = order.slice(start, end);
      const own = members.map((i) => fences[i]);
      for (const [i, fence] of side.grid.addCoarsely(own, CELLS_PER_SIDE_FENCE, staging).entries())
        placed[members[i]] = fence;
    }
    return placed;
  }

  remove(fences: readonly PlacedFence[], staging: Staging): void {
    this.willChange(staging);
    const byGrid = new Map<PolygonGrid, PlacedFence[]>();
    for (const fence of fences) if (!byGrid.get(fence.grid)?.push(fence)) byGrid.set(fence.grid, [fence]);
    for (const [grid, own] of byGrid) {
      const side = this.sideOfGrid.get(grid);
      if (side?.state.fences === own.length) this.sides = this.sides.filter((other) => other !== side);
      else grid.remove(own, staging);
      if (side) this.setState(side, { ...side.state, fences: side.state.fences - own.length }, staging);
    }
  }

  /** As for one grid: no earlier change can be undone after it. */
  reclaim(): void {
    if (this.main.reclaim()) this.current = undefined;
    for (const side of this.touched) {
      // A side of ended fences that has filled up is unlikely to change again.
      const isFinal = side.state.fences === FENCES_PER_SIDE && side.lifespanClass < Infinity;
      if (side.state.fences > 0 && side.grid.reclaim(isFinal)) this.current = side.snapshot = undefined;
    }
    this.touched.clear();
  }

  /** Fences without an end may fill any gap. Others go only into the newest side, whose time they are near. */
  private sideWithRoom(lifespanClass: number): Side {
    const hasRoom = ({ state }: Side): boolean => state.fences < FENCES_PER_SIDE;
    const known = this.sides.findLast(
      (side) => side.lifespanClass === lifespanClass && (lifespanClass < Infinity || hasRoom(side)),
    );
    if (known && hasRoom(known)) return known;
    const state = { fences: 0, fromMs: Infinity, toMs: -Infinity };
    const side: Side = { grid: new PolygonGrid(), lifespanClass, state, snapshot: undefined };
    this.sideOfGrid.set(side.grid, side);
    this.sides = [...this.sides, side];
    return side;
  }

  private setState(side: Side, state: Side["state"], staging: Staging): void {
    const before = side.state;
    staging.onUndo(() => Object.assign(side, { state: before, snapshot: undefined }));
    side.state = state;
    side.snapshot = undefined;
    this.touched.add(side);
  }

  private willChange(staging: Staging): void {
    const { sides, current } = this;
    staging.onUndo(() => Object.assign(this, { sides, current }));
    this.current = undefined;
  }
}

function snapshotOf(side: Side): SideSnapshot {
  if (side.snapshot) return side.snapshot;
  const { key, buffer, epochFromMs, roots, box } = side.grid.snapshot();
  side.snapshot = { key, buffer, epochFromMs, roots, box, fromMs: side.state.fromMs, toMs: side.state.toMs };
  return side.snapshot;
}
