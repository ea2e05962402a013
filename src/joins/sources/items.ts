import { Outline } from "../../geometry/outline.js";
import { type Box, wrapX } from "../../geometry/plane.js";
import { type PartKind, POINT, pointPart, type Shape, shapeBox } from "../../geometry/shape.js";
import { concat, shared, sharedCopy } from "../../indexes/arrays.js";
import { type Fixes, fieldReader, fieldsOf } from "../../indexes/trajectories/columns.js";
import { refRow, refSlice } from "../../indexes/trajectories/track.js";
import type { Scalar } from "../../protocol/fixes.js";
import { checkResultBytes, RowBuffer } from "../task.js";

/** What a source yields, in shared memory and in order of id and start. */
export interface Items {
  count: number;
  /** Whose each item is. What the number means is up to whoever asked for the items. */
  owner: Uint32Array;
  startMs: Float64Array;
  /** Absent when every item is an instant. */
  endMs: Float64Array | undefined;
  /** The point, or some vertex of the shape. */
  lonE7: Int32Array;
  latE7: Int32Array;
  /** Where the item's properties are, as a `fixRef` into its side's tables. */
  ref: Float64Array;
  /** Properties that were worked out rather than stored, such as a trip's distance. */
  derived: Record<string, Float64Array>;
  /** Absent when every item is a point. */
  shapes: Shapes | undefined;
}

interface Shapes {
  /** West, south, east and north of each item. */
  boxes: Int32Array;
  /** Item i is `data[starts[i]..starts[i + 1]]`: for each part its kind, radius, box and length, then its coordinates. */
  starts: Float64Array;
  data: Float64Array;
}

const PART_HEADER = 7;
const POINT_BYTES = 28;

export class ItemBuilder {
  private readonly rows = new RowBuffer({
    owner: Uint32Array,
    startMs: Float64Array,
    endMs: Float64Array,
    lonE7: Int32Array,
    latE7: Int32Array,
    ref: Float64Array,
  });
  private readonly shapes: Shape[] | undefined;
  private readonly derived: Record<string, number[]>;

  /** With `hasShapes`, items have shapes and time ranges; without, they are points at instants. */
  constructor(hasShapes: boolean, derivedFields: string[] = []) {
    this.shapes = hasShapes ? [] : undefined;
    this.derived = Object.fromEntries(derivedFields.map((field) => [field, []]));
  }

  addPoint(owner: number, timeMs: number, x: number, y: number, ref: number): void {
    const row = this.rows.add();
    const { columns } = this.rows;
    columns.owner[row] = owner;
    columns.startMs[row] = timeMs;
    columns.lonE7[row] = x;
    columns.latE7[row] = y;
    columns.ref[row] = ref;
  }

  addShape(
    owner: number,
    startMs: number,
    endMs: number,
    shape: Shape,
    ref: number,
    derived: Record<string, number> = {},
  ): void {
    this.addPoint(owner, startMs, wrapX(shape[0].coords[0]), shape[0].coords[1], ref);
    this.rows.columns.endMs[this.rows.count - 1] = endMs;
    this.shapes?.push(shape);
    for (const field in derived) this.derived[field].push(derived[field]);
  }

  finish(): Items {
    const { count, owner, startMs, endMs, lonE7, latE7, ref } = this.rows.finish();
    return {
      count,
      owner: sharedCopy(owner),
      startMs: sharedCopy(startMs),
      endMs: this.shapes && sharedCopy(endMs),
      lonE7: sharedCopy(lonE7),
      latE7: sharedCopy(latE7),
      ref: sharedCopy(ref),
      derived: Object.fromEntries(
        Object.entries(this.derived).map(([field, values]) => [field, sharedCopy(Float64Array.from(values))]),
      ),
      shapes: this.shapes && packShapes(this.shapes),
    };
  }
}

/** Room for so many points at instants. */
export function newPoints(count: number): Items {
  checkResultBytes(count * POINT_BYTES);
  return {
    count,
    owner: shared(Uint32Array, count),
    startMs: shared(Float64Array, count),
    endMs: undefined,
    lonE7: shared(Int32Array, count),
    latE7: shared(Int32Array, count),
    ref: shared(Float64Array, count),
    derived: {},
    shapes: undefined,
  };
}

function packShapes(shapes: Shape[]): Shapes {
  const starts = shared(Float64Array, shapes.length + 1);
  for (const [i, shape] of shapes.entries())
    starts[i + 1] = shape.reduce((end, { coords }) => end + PART_HEADER + coords.length, starts[i]);
  const [boxes, data] = [shared(Int32Array, shapes.length * 4), shared(Float64Array, starts[shapes.length])];
  const corners = ({ west, south, east, north }: Box): number[] => [west, south, east, north];
  let at = 0;
  shapes.forEach((shape, i) => {
    boxes.set(corners(shapeBox(shape)), i * 4);
    for (const { kind, radiusM, box, coords } of shape) {
      data.set([kind, radiusM, ...corners(box), coords.length], at);
      data.set(coords, at + PART_HEADER);
      at += PART_HEADER + coords.length;
    }
  });
  return { boxes, starts, data };
}

export function shapeAt({ shapes, lonE7, latE7 }: Items, item: number): Shape {
  if (!shapes) return [pointPart(lonE7[item], latE7[item])];
  const { data, starts } = shapes;
  const shape: Shape = [];
  for (let at = starts[item]; at < starts[item + 1]; at += PART_HEADER + data[at + 6]) {
    const box = { west: data[at + 2], south: data[at + 3], east: data[at + 4], north: data[at + 5] };
    shape.push({
      kind: data[at] as PartKind,
      radiusM: data[at + 1],
      box,
      coords: data.subarray(at + PART_HEADER, at + PART_HEADER + data[at + 6]),
    });
  }
  return shape;
}

export function isPoint({ shapes }: Items, item: number): boolean {
  if (!shapes) return true;
  const at = shapes.starts[item];
  return shapes.data[at] === POINT && at + PART_HEADER + shapes.data[at + 6] === shapes.starts[item + 1];
}

export function boxAt({ shapes, lonE7, latE7 }: Items, item: number): Box {
  if (!shapes) return { west: lonE7[item], south: latE7[item], east: lonE7[item], north: latE7[item] };
  return {
    west: shapes.boxes[item * 4],
    south: shapes.boxes[item * 4 + 1],
    east: shapes.boxes[item * 4 + 2],
    north: shapes.boxes[item * 4 + 3],
  };
}

function areAllPoints(items: Items): boolean {
  return !items.shapes || items.owner.every((_, item) => isPoint(items, item));
}

/** Drops the shapes if they are all single points, since points are faster. */
export function asPointsIfPossible(items: Items): Items {
  return areAllPoints(items) ? { ...items, shapes: undefined } : items;
}

/** One or more sets of items, end to end, and as points if possible. */
export function concatItemsTask(parts: Items[]): () => Items {
  return () => {
    const joined = <Column extends Uint32Array | Int32Array | Float64Array>(pick: (part: Items) => Column): Column => {
      return parts.length === 1 ? pick(parts[0]) : concat(parts.map(pick));
    };
    let offset = 0;
    const starts = (): Float64Array[] =>
      parts.map(({ shapes }) => {
        const moved = (shapes as Shapes).starts.subarray(1).map((end) => end + offset);
        offset += (shapes as Shapes).data.length;
        return moved;
      });
    return {
      count: parts.reduce((sum, { count }) => sum + count, 0),
      owner: joined(({ owner }) => owner),
      startMs: joined(({ startMs }) => startMs),
      endMs: parts[0].endMs && joined(({ endMs }) => endMs as Float64Array),
      lonE7: joined(({ lonE7 }) => lonE7),
      latE7: joined(({ latE7 }) => latE7),
      ref: joined(({ ref }) => ref),
      derived: Object.fromEntries(
        Object.keys(parts[0].derived).map((field) => [field, joined(({ derived }) => derived[field])]),
      ),
      shapes: parts.every(areAllPoints)
        ? undefined
        : {
            boxes: joined(({ shapes }) => (shapes as Shapes).boxes),
            starts: concat([new Float64Array(1), ...starts()]),
            data: joined(({ shapes }) => (shapes as Shapes).data),
          },
    };
  };
}

/** Items with the tables that their `ref` points into. */
export interface ItemSet {
  items: Items;
  tables: readonly Fixes[];
}

export function itemField({ items, tables }: ItemSet, field: string): (item: number) => Scalar | undefined {
  if (Object.hasOwn(items.derived, field)) return (item) => items.derived[field][item];
  const readers = tables.map((table) => fieldReader(table, field));
  return (item) => readers[refSlice(items.ref[item])]?.(refRow(items.ref[item]));
}

export function itemFields({ items, tables }: ItemSet): string[] {
  return [...new Set([...Object.keys(items.derived), ...tables.flatMap(fieldsOf)])].sort();
}

const MOST_KEPT_EDGES = 1 << 21;

/** Keeps the outlines of the items last asked for, up to a total size. */
export function outlinesOf(items: Items): (item: number) => Outline {
  const kept = new Map<number, Outline>();
  let edges = 0;
  return (item) => {
    let outline = kept.get(item);
    if (outline === undefined) {
      edges += 32 + (items.shapes ? (items.shapes.starts[item + 1] - items.shapes.starts[item]) / 2 : 0);
      if (edges > MOST_KEPT_EDGES) {
        kept.clear();
        edges = 0;
      }
      outline = new Outline(shapeAt(items, item));
      kept.set(item, outline);
    }
    return outline;
  };
}
