import Flatbush from "flatbush";
import { POLYGON } from "../../geometry/shape.js";
import { gather, shared, sharedCopy } from "../../indexes/arrays.js";
import { EMPTY } from "../../indexes/polygons/arena.js";
import { type GridSnapshot, PolygonGrid } from "../../indexes/polygons/grid.js";
import { type LevelZero, levelZeroTables } from "../../indexes/polygons/level-zero.js";
import { BLOCK_POINTS, block, Locator } from "../../indexes/polygons/locator.js";
import { GridReader } from "../../indexes/polygons/reader.js";
import type { Span } from "../object-plan.js";
import { boxAt, type Items, shapeAt } from "../sources/items.js";
import { localOrder } from "../sources/local-order.js";
import type { OpenSource, SideName } from "../sources/side.js";
import { checkCancelled } from "../task.js";
import { type Conditions, Matcher, NO_MATCH, placeRelates } from "./matcher.js";
import { type Pairs, type Sink, sinkFor, type Tallies, TallySink } from "./sinks.js";

interface ShapeGrid {
  grid: GridSnapshot;
  /** The item of each of the grid's features, or -1. */
  itemOf: Int32Array;
  isPolygon: Uint8Array;
}

/** An index of the small side in shared memory: a polygon grid, or an R-tree of its boxes. */
type Broadcast = ShapeGrid | { tree: ArrayBufferLike };

function gridOf(items: Items, layer: OpenSource["layer"]): ShapeGrid {
  const shapes = Array.from(items.owner, (_, item) => shapeAt(items, item));
  const [isPolygon, itemOf] = [
    shared(Uint8Array, items.count),
    shared(Int32Array, layer?.span ?? items.count).fill(-1),
  ];
  for (const [item, shape] of shapes.entries()) {
    isPolygon[item] = Number(shape.length === 1 && shape[0].kind === POLYGON);
    itemOf[layer ? layer.numbers[items.owner[item]] : item] = item;
  }
  if (layer) return { grid: layer.grid, itemOf, isPolygon };
  const grid = new PolygonGrid();
  grid.add(
    shapes.map((shape, feature) => ({ feature, fromMs: -Infinity, toMs: Infinity, shape })),
    items.count,
  );
  return { grid: grid.snapshot(), itemOf, isPolygon };
}

/** With `layer`, its grid is used, and none is built. */
export function broadcastTask({
  items,
  asGrid,
  layer,
}: {
  items: Items;
  asGrid: boolean;
  layer: OpenSource["layer"];
}): () => Broadcast {
  return () => {
    if (asGrid) return gridOf(items, layer);
    const tree = new Flatbush(items.count, 16, Int32Array, SharedArrayBuffer);
    for (let item = 0; item < items.count; item++) {
      const { west, south, east, north } = boxAt(items, item);
      tree.add(west, south, east, north);
    }
    tree.finish();
    return { tree: tree.data };
  };
}

/** Right points in an order that keeps neighbours together, so that they find their part of a large grid in the cache. */
export interface PlaceOrder {
  item: Uint32Array;
  lonE7: Int32Array;
  latE7: Int32Array;
  values: Float64Array[];
}

export function placeOrderTask({ items, values }: { items: Items; values: Float64Array[] }): () => PlaceOrder {
  return () => {
    const item = sharedCopy(localOrder(items, { start: 0, end: items.count }, Infinity));
    const [lonE7, latE7] = [gather(items.lonE7, item), gather(items.latE7, item)];
    return { item, lonE7, latE7, values: values.map((column) => gather(column, item)) };
  };
}

interface BroadcastJob extends Conditions {
  small: SideName;
  index: Broadcast;
  /** For a summary: if given, spans are of this order and not of the right side's own. */
  byPlace: PlaceOrder | undefined;
  values: Float64Array[] | undefined;
}

type Scan = (span: Span, sink: Sink) => void;

function scanTree(job: BroadcastJob, matcher: Matcher, data: ArrayBufferLike): Scan {
  const tree = Flatbush.from(data as ArrayBuffer);
  const large = job.small === "left" ? job.right : job.left;
  return ({ start, end }, sink) => {
    for (let item = start; item < end; item++) {
      checkCancelled();
      const [first, second] = matcher
        .reachOf(large, item)
        .map(({ west, south, east, north }) => tree.search(west, south, east, north));
      for (const other of second ? new Set([...first, ...second]) : first) {
        const [left, right] = job.small === "left" ? [other, item] : [item, other];
        const mm = matcher.passesOthers(left, right) ? matcher.inSpace(left, right) : NO_MATCH;
        if (mm !== NO_MATCH) sink.add(left, right, mm);
      }
    }
  };
}

/** Points against the polygon grid, which also says whether each is on an edge. */
class GridScan {
  private readonly grid: GridReader;
  private readonly locator: Locator;
  private readonly table: LevelZero;
  private readonly matcher: Matcher;
  private readonly points: { lonE7: Int32Array; latE7: Int32Array; item?: Uint32Array };
  private readonly itemOf: Int32Array;
  private readonly isPolygon: Uint8Array;
  private readonly smallIsLeft: boolean;
  private readonly holdsWithin: boolean;
  private readonly holdsOnEdge: boolean;
  private readonly hasOthers: boolean;
  /** For each shape, the last point that was matched against it, plus one: several of its parts may hold a point. */
  private readonly lastPoint: Uint32Array;

  constructor(job: BroadcastJob, matcher: Matcher, { grid: snapshot, itemOf, isPolygon }: ShapeGrid) {
    this.itemOf = itemOf;
    this.smallIsLeft = job.small === "left";
    this.points = job.byPlace ?? (this.smallIsLeft ? job.right : job.left);
    this.grid = new GridReader(snapshot);
    this.locator = new Locator(this.grid);
    this.table = levelZeroTables(this.grid, this.points.lonE7.length)(0);
    this.matcher = matcher;
    this.isPolygon = isPolygon;
    [this.holdsWithin, this.holdsOnEdge] = [false, true].map((isOnEdge) =>
      placeRelates(isOnEdge, job.space as "intersects", this.smallIsLeft ? "contains" : "within"),
    );
    this.hasOthers = job.time !== undefined || job.on.length > 0 || job.selfOwners !== undefined;
    this.lastPoint = new Uint32Array(isPolygon.length);
  }

  scan({ start, end }: Span, sink: Sink): void {
    for (let first = start; first < end; first += BLOCK_POINTS) {
      checkCancelled();
      const count = Math.min(BLOCK_POINTS, end - first);
      this.locateBlock(first, count);
      this.matchBlock(first, count, sink);
    }
  }

  private locateBlock(first: number, count: number): void {
    const { locator, table, points } = this;
    const { x, y, cells } = block;
    x.set(points.lonE7.subarray(first, first + count));
    y.set(points.latE7.subarray(first, first + count));
    for (let i = 0; i < count; i++) cells[i] = table.cellAt(x[i], y[i]);
    locator.locate(count, table.shift);
  }

  private matchBlock(first: number, count: number, sink: Sink): void {
    const { cells } = block;
    const { words } = this.grid;
    const isPlain = this.smallIsLeft && this.holdsWithin && !this.hasOthers;
    for (let i = 0; i < count; i++) {
      const cell = cells[i];
      // Most points are well within one shape.
      const shape = isPlain && cell > EMPTY && words[cell + 1] === EMPTY ? this.itemOf[words[cell + 2]] : -1;
      if (shape >= 0) sink.add(shape, first + i, 0);
      else if (cell !== EMPTY) this.matchPoint(first + i, i, sink);
    }
  }

  private matchPoint(point: number, inBlock: number, sink: Sink): void {
    const { grid, matcher, smallIsLeft, lastPoint } = this;
    const { x, y, cells } = block;
    const item = this.points.item ? this.points.item[point] : point;
    for (let i = 0, found = grid.featuresAt(cells[inBlock], 0, x[inBlock], y[inBlock]); i < found; i++) {
      const shape = this.itemOf[grid.found[i]];
      const left = smallIsLeft ? shape : item;
      const right = smallIsLeft ? item : shape;
      if (shape < 0 || (found > 1 && lastPoint[shape] === point + 1)) continue;
      lastPoint[shape] = point + 1;
      if (this.hasOthers && !matcher.passesOthers(left, right)) continue;
      const holds = !grid.foundOnEdge[i]
        ? this.holdsWithin
        : this.isPolygon[shape]
          ? this.holdsOnEdge
          : matcher.inSpace(left, right) !== NO_MATCH;
      if (holds) sink.add(left, smallIsLeft ? point : right, 0);
    }
  }
}

/** Each task takes a span of the large side. */
export async function probeBroadcastTask(job: BroadcastJob): Promise<(span: Span) => Pairs | Tallies> {
  const matcher = await Matcher.of(job);
  const { index, byPlace } = job;
  const scanner = "grid" in index ? new GridScan(job, matcher, index) : { scan: scanTree(job, matcher, index.tree) };
  return (span) => {
    const lefts = job.small === "left" ? { start: 0, end: job.left.count } : span;
    const sink = byPlace ? new TallySink(byPlace.values, lefts, byPlace.item) : sinkFor(job.values, lefts);
    scanner.scan(span, sink);
    return sink.finish();
  };
}
