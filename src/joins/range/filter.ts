import { readArea } from "../../geometry/geojson.js";
import type { Box } from "../../geometry/plane.js";
import { type Shape, shapeBox } from "../../geometry/shape.js";
import { EMPTY } from "../../indexes/polygons/arena.js";
import { type GridSnapshot, PolygonGrid } from "../../indexes/polygons/grid.js";
import { LevelZero, MIXED } from "../../indexes/polygons/level-zero.js";
import { GridReader } from "../../indexes/polygons/reader.js";
import { latAt, lonAt } from "../../indexes/trajectories/columns.js";
import { RunReader } from "../../indexes/trajectories/runs.js";
import type { Slice } from "../../indexes/trajectories/slice.js";
import type { Piece } from "../../indexes/trajectories/track.js";
import { compileWhere, rowTest } from "../../indexes/where.js";
import { WakelineError } from "../../protocol/errors.js";
import type { Area, Where } from "../../protocol/values.js";
import type { QueryContext } from "../context.js";

/** A query's `area` and `where`, as workers take them. The area is a grid of one fence. */
export interface FilterSpec {
  area: GridSnapshot | undefined;
  boxes: Box[] | undefined;
  where: Where | undefined;
}

/** An area's grid serves one query, so it is built as coarsely as if it shared a layer with this many. */
const AREA_LAYER_SIZE = 4096;
const AREA_TABLE_CELLS = 4096;
const FEW_PARTS = 128;

export function areaShape(area: Area): Shape {
  try {
    return readArea(area);
  } catch (error) {
    throw error instanceof WakelineError ? error.about("area") : error;
  }
}

export function areaTask(area: Area): () => { area: GridSnapshot; boxes: Box[] } {
  return () => {
    const [shape, grid] = [areaShape(area), new PolygonGrid()];
    grid.add([{ feature: 0, fromMs: -Infinity, toMs: Infinity, shape }], AREA_LAYER_SIZE);
    return {
      area: grid.snapshot(),
      boxes: shape.length <= FEW_PARTS ? shape.map(({ box }) => box) : [shapeBox(shape)],
    };
  };
}

export async function prepareFilter(
  context: QueryContext,
  { area, where }: { area?: Area; where?: Where },
): Promise<FilterSpec> {
  return { ...(area ? await context.run(areaTask, area) : { area: undefined, boxes: undefined }), where };
}

type RowTest = (row: number) => boolean;

export class FixFilter {
  readonly counters = { runs: 0, runsPruned: 0 };
  /** The run of the row that `scan` is at. */
  readonly run = new RunReader();
  private readonly grid: GridReader | undefined;
  private readonly table: LevelZero | undefined;
  /** By slice: the test of `where`, or null if the slice lacks one of its fields. Nothing without a `where`. */
  private readonly rowTests: (RowTest | null)[] | undefined;

  constructor(spec: FilterSpec, slices: readonly Slice[]) {
    this.grid = spec.area && new GridReader(spec.area);
    this.table = this.grid && new LevelZero(this.grid, 0, AREA_TABLE_CELLS);
    const tests = compileWhere(spec.where);
    if (tests.length === 0) return;
    this.rowTests = slices.map((slice) => rowTest(tests, slice));
  }

  get passesAll(): boolean {
    return !this.grid && !this.rowTests;
  }

  get hasWhere(): boolean {
    return this.rowTests !== undefined;
  }

  isRowInArea(slice: Slice, row: number): boolean {
    return this.grid === undefined || this.isInArea(lonAt(slice, row), latAt(slice, row));
  }

  isInArea(x: number, y: number): boolean {
    return this.grid === undefined || this.grid.covers(0, x, y);
  }

  passesWhere(sliceIndex: number, row: number): boolean {
    return this.rowTests === undefined || this.rowTests[sliceIndex]?.(row) === true;
  }

  /** Calls `onMatch` with each row of a piece that passes, until it answers true. Says whether it did. */
  scan(piece: Piece, onMatch: (row: number) => boolean): boolean {
    const { run } = this;
    const test = this.rowTests?.[piece.sliceIndex];
    if (test === null) return false;
    for (let row = piece.start; row < piece.end; ) {
      row = run.open(piece, row);
      const set = this.table?.setOver(run.west, run.south, run.east, run.north);
      this.counters.runs++;
      if (set === EMPTY) this.counters.runsPruned++;
      if (set === MIXED) run.unpack();
      for (let i = run.first; set !== EMPTY && i < run.end; i++)
        if (
          (set !== MIXED || this.isInArea(run.x[i], run.y[i])) &&
          (!test || test(run.row + i)) &&
          onMatch(run.row + i)
        )
          return true;
    }
    return false;
  }
}
