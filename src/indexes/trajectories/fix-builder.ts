import type { Scalar } from "../../protocol/fixes.js";
import { withRoom } from "../arrays.js";
import {
  type FixBatch,
  type Fixes,
  headingAt,
  latAt,
  lonAt,
  NO_HEADING,
  NO_SPEED,
  propsOf,
  speedAt,
  timeAt,
} from "./columns.js";
import { PropBuilder } from "./prop-builder.js";

/** Columns that grow a fix at a time. */
export class FixBuilder {
  count = 0;
  time: Float64Array;
  private lonE7: Int32Array;
  private latE7: Int32Array;
  private speed: Int32Array | undefined;
  private heading: Uint16Array | undefined;
  private props: PropBuilder | undefined;

  constructor(capacity: number = 16) {
    this.time = new Float64Array(capacity);
    this.lonE7 = new Int32Array(capacity);
    this.latE7 = new Int32Array(capacity);
  }

  get bytes(): number {
    return this.count * (16 + (this.speed ? 4 : 0) + (this.heading ? 2 : 0)) + (this.props?.bytes ?? 0);
  }

  get heapBytes(): number {
    return this.props?.heapBytes ?? 0;
  }

  /** Gives a prop to the fix that the next `push` adds. */
  addProp(key: string, value: Scalar): void {
    this.props ??= new PropBuilder(this.count);
    this.props.add(key, value);
  }

  push(timeMs: number, lonE7: number, latE7: number, speed: number, heading: number): void {
    const row = this.count++;
    if (row === this.time.length) this.grow();
    this.time[row] = timeMs;
    this.lonE7[row] = lonE7;
    this.latE7[row] = latE7;
    if (speed !== NO_SPEED) {
      this.speed ??= new Int32Array(this.time.length).fill(NO_SPEED);
      this.speed[row] = speed;
    }
    if (heading !== NO_HEADING) {
      this.heading ??= new Uint16Array(this.time.length).fill(NO_HEADING);
      this.heading[row] = heading;
    }
    this.props?.endRow();
  }

  pushFrom(source: Fixes, row: number): void {
    if (source.isPacked) {
      for (const [key, value] of Object.entries(propsOf(source, row) ?? {})) this.addProp(key, value);
      this.push(
        timeAt(source, row),
        lonAt(source, row),
        latAt(source, row),
        speedAt(source, row),
        headingAt(source, row),
      );
      return;
    }
    if (source.props) {
      this.props ??= new PropBuilder(this.count);
      this.props.addFrom(source.props, row);
    }
    const speed = source.speed ? source.speed[row] : NO_SPEED;
    const heading = source.heading ? source.heading[row] : NO_HEADING;
    this.push(source.baseMs + source.time[row], source.lonE7[row], source.latE7[row], speed, heading);
  }

  /** The fixes so far, without a copy. */
  view(): Omit<FixBatch, "ids"> {
    const { count } = this;
    return {
      count,
      baseMs: 0,
      time: this.time.subarray(0, count),
      lonE7: this.lonE7.subarray(0, count),
      latE7: this.latE7.subarray(0, count),
      speed: this.speed?.subarray(0, count),
      heading: this.heading?.subarray(0, count),
      props: this.props?.view(),
    };
  }

  private grow(): void {
    this.time = withRoom(this.time, this.count);
    const capacity = this.time.length;
    this.lonE7 = withRoom(this.lonE7, capacity);
    this.latE7 = withRoom(this.latE7, capacity);
    this.speed &&= withRoom(this.speed, capacity, NO_SPEED);
    this.heading &&= withRoom(this.heading, capacity, NO_HEADING);
  }
}

/** A batch with only some of its rows. */
export function keptRows(batch: FixBatch, isKept: (row: number) => boolean): FixBatch {
  const rows: number[] = [];
  for (let row = 0; row < batch.count; row++) if (isKept(row)) rows.push(row);
  return pickedRows(batch, rows);
}

/** In the order given. */
export function pickedRows(batch: FixBatch, picked: Iterable<number>): FixBatch {
  const [kept, ids]: [FixBuilder, string[]] = [new FixBuilder(batch.count), []];
  const newRows = new Int32Array(batch.count).fill(-1);
  for (const row of picked) {
    newRows[row] = ids.length;
    kept.pushFrom(batch, row);
    ids.push(batch.ids[row]);
  }
  const cleared = batch.cleared?.map(({ key, rows }) => ({
    key,
    rows: rows.filter((row) => newRows[row] >= 0).map((row) => newRows[row]),
  }));
  return { ...kept.view(), ids, cleared, isCopy: batch.isCopy };
}
