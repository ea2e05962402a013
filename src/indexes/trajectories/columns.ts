import { E7 } from "../../geometry/plane.js";
import type { Fix, Scalar } from "../../protocol/fixes.js";
import { withRoom } from "../arrays.js";
import { PropBuilder, type PropColumns, propAt, propsAt } from "./props.js";

export const NO_SPEED = -1;
export const NO_HEADING = 0xffff;

/** Fixes, a column for each field. An optional column is absent until some fix needs it. */
export interface FixColumns {
  count: number;
  baseMs: number;
  /** Milliseconds after `baseMs`. */
  time: Uint32Array | Float64Array;
  lonE7: Int32Array;
  latE7: Int32Array;
  /** Hundredths of a metre a second, or NO_SPEED. */
  speed: Int32Array | undefined;
  /** Hundredths of a degree, or NO_HEADING. */
  heading: Uint16Array | undefined;
  props: PropColumns | undefined;
}

/** The checked fixes of one write, in the order they came. `baseMs` is 0. */
export interface FixBatch extends FixColumns {
  time: Float64Array;
  ids: string[];
  /** The props that some fixes gave as null, each with those rows. It keeps a fleet from carrying them on. */
  cleared?: { key: string; rows: Uint32Array }[];
  /** Set for a copy of an object's newest fix with other props, which is no sign of life. */
  isCopy?: true;
}

export function fixAt(fixes: FixColumns, row: number, id: string): Fix {
  const fix: Fix = { id, t: fixes.baseMs + fixes.time[row], lon: fixes.lonE7[row] / E7, lat: fixes.latE7[row] / E7 };
  if (fixes.speed && fixes.speed[row] !== NO_SPEED) fix.speed = fixes.speed[row] / 100;
  if (fixes.heading && fixes.heading[row] !== NO_HEADING) fix.heading = fixes.heading[row] / 100;
  const props = propsAt(fixes.props, row);
  if (props) fix.props = props;
  return fix;
}

/** Reads `speed`, `heading` or a prop by row; nothing if no row of `fixes` has that field. */
export function fieldReader(fixes: FixColumns, field: string): ((row: number) => Scalar | undefined) | undefined {
  const { speed, heading, props } = fixes;
  if (field === "speed" && speed) return (row) => (speed[row] === NO_SPEED ? undefined : speed[row] / 100);
  if (field === "heading" && heading) return (row) => (heading[row] === NO_HEADING ? undefined : heading[row] / 100);
  const key = props ? props.keys.indexOf(field) : -1;
  return props && key >= 0 ? (row) => propAt(props, row, key) : undefined;
}

export function fieldsOf(fixes: FixColumns): string[] {
  return [...(fixes.speed ? ["speed"] : []), ...(fixes.heading ? ["heading"] : []), ...(fixes.props?.keys ?? [])];
}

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

  pushFrom(source: FixColumns, row: number): void {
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
