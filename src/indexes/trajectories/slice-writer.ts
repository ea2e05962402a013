import { shared, sharedCopy, withRoom } from "../arrays.js";
import { type FixColumns, NO_HEADING, NO_SPEED } from "./columns.js";
import { RUN_BITS, RUN_FIXES } from "./packed/bits.js";
import { boxRun } from "./packed/places.js";
import { PropBuilder } from "./prop-builder.js";
import { NO_FLOOR, type Slice, type SliceExtent, sliceOf } from "./slice.js";

/** Fills a plain slice of known extent from `sources`, in order of object and time. */
export class SliceWriter {
  private readonly extent: SliceExtent;
  private readonly fixes: FixColumns;
  private readonly props: PropBuilder | undefined;
  private objects = new Uint32Array(0);
  private rowStart = new Uint32Array(0);
  private entries = 0;
  private rows = 0;

  constructor(extent: SliceExtent, sources: readonly FixColumns[]) {
    const { count, minMs, maxMs } = extent;
    this.extent = extent;
    this.fixes = {
      count,
      baseMs: minMs,
      time: maxMs - minMs < 2 ** 32 ? shared(Uint32Array, count) : shared(Float64Array, count),
      lonE7: shared(Int32Array, count),
      latE7: shared(Int32Array, count),
      speed: sources.some((source) => source.speed) ? shared(Int32Array, count) : undefined,
      heading: sources.some((source) => source.heading) ? shared(Uint16Array, count) : undefined,
      props: undefined,
    };
    this.props = sources.some((source) => source.props) ? new PropBuilder(0) : undefined;
  }

  append(object: number, source: FixColumns, start: number, end: number): void {
    if (this.entries === 0 || this.objects[this.entries - 1] !== object) this.beginObject(object);
    const { time, lonE7, latE7, speed, heading, baseMs } = this.fixes;
    const shiftMs = source.baseMs - baseMs;
    const offset = this.rows - start;
    for (let row = start; row < end; row++) {
      time[row + offset] = source.time[row] + shiftMs;
      lonE7[row + offset] = source.lonE7[row];
      latE7[row + offset] = source.latE7[row];
    }
    this.rows += end - start;
    if (!speed && !heading && !this.props) return;
    for (let row = start; row < end; row++) {
      if (speed) speed[row + offset] = source.speed ? source.speed[row] : NO_SPEED;
      if (heading) heading[row + offset] = source.heading ? source.heading[row] : NO_HEADING;
      if (source.props) this.props?.addFrom(source.props, row);
      this.props?.endRow();
    }
  }

  /** Fills the whole slice from one source, in the order given, which by `append` would take a call a fix. `objectOf` is by row. */
  fill(source: FixColumns, rows: Uint32Array, objectOf: Uint32Array): void {
    const { time, lonE7, latE7, speed, heading, baseMs } = this.fixes;
    const shiftMs = source.baseMs - baseMs;
    for (let at = 0, object = -1; at < rows.length; at++, this.rows++) {
      const row = rows[at];
      if (objectOf[row] !== object) {
        object = objectOf[row];
        this.beginObject(object);
      }
      time[at] = source.time[row] + shiftMs;
      lonE7[at] = source.lonE7[row];
      latE7[at] = source.latE7[row];
      if (speed && source.speed) speed[at] = source.speed[row];
      if (heading && source.heading) heading[at] = source.heading[row];
      if (source.props) this.props?.addFrom(source.props, row);
      this.props?.endRow();
    }
  }

  private beginObject(object: number): void {
    if (this.entries === this.objects.length) {
      this.objects = withRoom(this.objects, this.entries + 1);
      this.rowStart = withRoom(this.rowStart, this.entries + 1);
    }
    this.objects[this.entries] = object;
    this.rowStart[this.entries++] = this.rows;
  }

  finish(): Slice {
    const { count, lonE7, latE7 } = this.fixes;
    const rowStart = sharedCopy(this.rowStart, this.entries + 1);
    rowStart[this.entries] = count;
    const runStart = shared(Uint32Array, rowStart.length);
    for (let entry = 0; entry < this.entries; entry++) {
      runStart[entry + 1] = runStart[entry] + ((rowStart[entry + 1] - rowStart[entry] + RUN_FIXES - 1) >> RUN_BITS);
    }
    return sliceOf({
      ...this.fixes,
      ...this.extent,
      props: this.props?.share(),
      floorMs: NO_FLOOR,
      objects: sharedCopy(this.objects, this.entries),
      rowStart,
      runStart,
      runBoxes: boxRuns(lonE7, latE7, rowStart, runStart[this.entries]),
    });
  }
}

function boxRuns(lonE7: Int32Array, latE7: Int32Array, rowStart: Uint32Array, runs: number): Int32Array {
  const boxes = shared(Int32Array, runs * 4);
  for (let entry = 0, at = 0; entry + 1 < rowStart.length; entry++)
    for (let start = rowStart[entry]; start < rowStart[entry + 1]; start += RUN_FIXES, at += 4)
      boxRun(lonE7, latE7, start, Math.min(start + RUN_FIXES, rowStart[entry + 1]), boxes, at);
  return boxes;
}
