import Flatbush from "flatbush";
import { POLYGON } from "../../geometry/shape.js";
import { shared } from "../../indexes/arrays.js";
import { EMPTY } from "../../indexes/polygons/arena.js";
import { type GridSnapshot, PolygonGrid } from "../../indexes/polygons/grid.js";
import { levelZeroTables } from "../../indexes/polygons/level-zero.js";
import { BLOCK_POINTS, Locator } from "../../indexes/polygons/locator.js";
import { GridReader } from "../../indexes/polygons/reader.js";
import type { Span } from "../object-plan.js";
import { boxAt, type Items, shapeAt } from "../sources/items.js";
import type { Hand } from "../sources/side.js";
import { checkCancelled } from "../task.js";
import { type Conditions, Matcher, NO_MATCH, placeRelates } from "./matcher.js";
import { type Pairs, type Sink, sinkFor, type Tallies } from "./sinks.js";

/** An index of the small side in shared memory: the polygon grid, whose features are its items, or an R-tree of its boxes. */
export type Broadcast = { grid: GridSnapshot; isPolygon: Uint8Array } | { tree: ArrayBufferLike };

export function broadcastTask({ items, asGrid }: { items: Items; asGrid: boolean }): () => Broadcast {
  return () => {
    if (asGrid) {
      const fences = Array.from(items.owner, (_, feature) => ({
        feature,
        fromMs: -Infinity,
        toMs: Infinity,
        shape: shapeAt(items, feature),
      }));
      const isPolygon = shared(Uint8Array, items.count);
      isPolygon.set(fences.map(({ shape }) => Number(shape.length === 1 && shape[0].kind === POLYGON)));
      const grid = new PolygonGrid();
      grid.add(fences, items.count);
      return { grid: grid.snapshot(), isPolygon };
    }
    const tree = new Flatbush(items.count, 16, Int32Array, SharedArrayBuffer);
    for (let item = 0; item < items.count; item++) {
      const { west, south, east, north } = boxAt(items, item);
      tree.add(west, south, east, north);
    }
    tree.finish();
    return { tree: tree.data };
  };
}

export interface BroadcastJob extends Conditions {
  small: Hand;
  index: Broadcast;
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
function scanGrid(job: BroadcastJob, matcher: Matcher, snapshot: GridSnapshot, isPolygon: Uint8Array): Scan {
  const grid = new GridReader(snapshot);
  const smallIsLeft = job.small === "left";
  const { lonE7, latE7, count } = smallIsLeft ? job.right : job.left;
  const [locator, table] = [new Locator(grid), levelZeroTables(grid, count)(0)];
  const [holdsWithin, holdsOnEdge] = [false, true].map((isOnEdge) =>
    placeRelates(isOnEdge, job.space as "intersects", smallIsLeft ? "contains" : "within"),
  );
  const hasOthers = job.time !== undefined || job.on.length > 0 || job.selfOwners !== undefined;
  /** For each shape, the last point that was matched against it, plus one: several of its parts may hold a point. */
  const lastPoint = new Uint32Array(isPolygon.length);

  const matchPoint = (point: number, cell: number, sink: Sink): void => {
    for (let i = 0, found = grid.featuresAt(cell, 0, lonE7[point], latE7[point]); i < found; i++) {
      const shape = grid.found[i];
      const left = smallIsLeft ? shape : point;
      const right = smallIsLeft ? point : shape;
      if (found > 1 && lastPoint[shape] === point + 1) continue;
      lastPoint[shape] = point + 1;
      if (hasOthers && !matcher.passesOthers(left, right)) continue;
      const holds = !grid.foundOnEdge[i]
        ? holdsWithin
        : isPolygon[shape]
          ? holdsOnEdge
          : matcher.inSpace(left, right) !== NO_MATCH;
      if (holds) sink.add(left, right, 0);
    }
  };
  return ({ start, end }, sink) => {
    const { x, y, cells } = locator;
    for (let first = start; first < end; first += BLOCK_POINTS) {
      const points = Math.min(BLOCK_POINTS, end - first);
      checkCancelled();
      x.set(lonE7.subarray(first, first + points));
      y.set(latE7.subarray(first, first + points));
      for (let i = 0; i < points; i++) cells[i] = table.cellAt(x[i], y[i]);
      locator.locate(points, table.shift);
      for (let i = 0; i < points; i++) if (cells[i] !== EMPTY) matchPoint(first + i, cells[i], sink);
    }
  };
}

/** Each task takes a span of the large side. */
export async function probeBroadcastTask(job: BroadcastJob): Promise<(span: Span) => Pairs | Tallies> {
  const matcher = await Matcher.of(job);
  const { index } = job;
  const scan =
    "grid" in index ? scanGrid(job, matcher, index.grid, index.isPolygon) : scanTree(job, matcher, index.tree);
  return (span) => {
    const sink = sinkFor(job.values, job.small === "left" ? { start: 0, end: job.left.count } : span);
    scan(span, sink);
    return sink.finish();
  };
}
