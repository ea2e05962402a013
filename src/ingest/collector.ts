import { toE7 } from "../geometry/plane.js";
import { HeapUse, textBytes } from "../indexes/heap.js";
import { type FixBatch, NO_HEADING, NO_SPEED } from "../indexes/trajectories/columns.js";
import { FixBuilder } from "../indexes/trajectories/fix-builder.js";
import { show } from "../protocol/errors.js";
import { type FixError, idText, type RejectionCode, type Scalar } from "../protocol/fixes.js";
import { limits, overLimit } from "../protocol/limits.js";
import { isoTime, type TimeUnit, toEpochMs, unreadableTime, type Zone } from "../protocol/time.js";
import type { SoleTrack } from "./sole-track.js";

/** Which times are let in, as of the moment a write arrives. */
export interface TimeRules {
  nowMs: number;
  /** The clock plus --max-future. */
  newestMs: number;
  /** The clock less --retain. */
  oldestMs: number;
}

export const ANY_TIME: TimeRules = { nowMs: 0, newestMs: Infinity, oldestMs: -Infinity };

/** One write, checked and in columns. */
export interface ParsedWrite {
  batch: FixBatch;
  rejections: Partial<Record<RejectionCode, number>>;
  errors: FixError[];
  stamped: number;
  /** Where each fix of the batch stood in what was sent. Without it, at its own index. */
  positions?: { kind: "index" | "line"; of: number[] };
  columns?: Record<string, string>;
  warnings?: string[];
}

type PropList = readonly (readonly [key: string, value: Scalar | null])[];

const MAX_SPEED = 2e7;

export const toSpeed = (speed: number): number =>
  speed >= 0 && speed <= MAX_SPEED ? Math.round(speed * 100) : NO_SPEED;
export const toHeading = (heading: number): number =>
  heading >= 0 && heading <= 360 ? Math.round(heading * 100) : NO_HEADING;

/** What is wrong with an id, if anything. */
export function idProblem(id: string): string | undefined {
  if (id === "") return "is empty";
  // A UTF-16 unit takes at most 3 bytes.
  if (id.length * 3 > limits.idBytes && Buffer.byteLength(id) > limits.idBytes) {
    return `is over the limit idBytes (${limits.idBytes}); shorten it`;
  }
  return undefined;
}

/** Stands where an id should have come from and could not. Only a fix that needs it is rejected. */
export class UnusableId {
  readonly reason: string;

  constructor(reason: string) {
    this.reason = reason;
  }
}

/** The one gate that every fix passes, whatever it came in. */
export class FixCollector {
  /** The place of the record at hand, for messages: its index in a batch, or its line in a file. */
  position = 0;
  positionKind: "index" | "line" = "index";
  columns: Record<string, string> | undefined;
  /** How many rows have been met, usable or not, and the id that `id:@row` makes of that number. */
  rows = 0;
  idOfRow: (row: number) => string = String;
  /** Hears every rejection; `errors` keeps only the first `errorsPerWrite`. */
  onReject: ((message: string) => void) | undefined;
  /** Gives the time to store for a fix that is taken. */
  restamp: ((id: string, timeMs: number) => number) | undefined;
  /** The zone of times that name none. */
  zone: Zone | undefined;
  soleTrack: SoleTrack | undefined;
  readonly rules: TimeRules;
  readonly timeUnit: TimeUnit | undefined;
  private fixes: FixBuilder;
  private ids: string[] = [];
  private positions: number[] = [];
  private cleared = new Map<string, number[]>();
  private heap = new HeapUse();
  private rejections: ParsedWrite["rejections"] = {};
  private errors: FixError[] = [];
  private stamped = 0;
  private readonly warnings = new Set<string>();

  constructor(rules: TimeRules, timeUnit?: TimeUnit, expectedFixes?: number) {
    this.rules = rules;
    this.timeUnit = timeUnit;
    this.fixes = new FixBuilder(expectedFixes);
  }

  get count(): number {
    return this.ids.length;
  }

  warn(message: string): void {
    this.warnings.add(message);
  }

  reject(code: RejectionCode, message: string): false {
    this.rejections[code] = (this.rejections[code] ?? 0) + 1;
    if (this.errors.length < limits.errorsPerWrite)
      this.errors.push({ [this.positionKind]: this.position, code, message });
    this.onReject?.(message);
    return false;
  }

  /** Reads a time as users give it. For one that is unreadable, rejects the fix and gives NaN. */
  readTime(time: unknown, zone: Zone | undefined = this.zone): number {
    const timeMs = toEpochMs(typeof time === "bigint" ? Number(time) : time, this.timeUnit, zone);
    if (Number.isNaN(timeMs)) this.reject("bad_time", unreadableTime("t", time));
    return timeMs;
  }

  noteStamped(): void {
    this.stamped++;
  }

  add(
    givenId: unknown,
    timeMs: number,
    lon: unknown,
    lat: unknown,
    speed?: unknown,
    heading?: unknown,
    props?: PropList,
  ): boolean {
    const id = typeof givenId === "string" ? givenId : this.readOddId(givenId);
    if (id === undefined) return false;
    const problem = idProblem(id);
    if (problem) return this.reject("bad_id", `id ${show(id)} ${problem}`);
    if (typeof lon !== "number" || typeof lat !== "number" || !(Math.abs(lon) <= 180 && Math.abs(lat) <= 90)) {
      return this.reject("bad_position", positionProblem(lon, lat));
    }
    if (lon === 0 && lat === 0)
      return this.reject("zero_position", "lon 0, lat 0 is what a receiver reports when it has no position");
    if (!(timeMs <= this.rules.newestMs && timeMs >= this.rules.oldestMs)) return this.rejectTime(timeMs);
    if (this.soleTrack?.id === id) this.soleTrack.check(timeMs, toE7(lon), toE7(lat));
    if (props && !this.addProps(props)) return false;
    if (this.ids.length === limits.fixesPerWrite)
      throw overLimit("fixesPerWrite", "the number of fixes", "split the write");
    this.heap.add(textBytes(id) + 24);
    this.ids.push(id);
    this.positions.push(this.position);
    this.fixes.push(
      this.restamp ? this.restamp(id, timeMs) : timeMs,
      toE7(lon),
      toE7(lat),
      typeof speed === "number" ? toSpeed(speed) : NO_SPEED,
      typeof heading === "number" ? toHeading(heading) : NO_HEADING,
    );
    return true;
  }

  /** Hands over what has been gathered, and begins afresh. */
  take(): ParsedWrite {
    const { rejections, errors, stamped, columns } = this;
    const warnings = this.warnings.size > 0 ? [...this.warnings] : undefined;
    const batch: FixBatch = { ...this.fixes.view(), ids: this.ids };
    if (this.cleared.size > 0)
      batch.cleared = Array.from(this.cleared, ([key, rows]) => ({ key, rows: Uint32Array.from(rows) }));
    this.cleared = new Map();
    const write = {
      batch,
      rejections,
      errors,
      stamped,
      columns,
      warnings,
      positions: { kind: this.positionKind, of: this.positions },
    };
    this.positions = [];
    this.fixes = new FixBuilder();
    this.ids = [];
    this.heap = new HeapUse();
    this.rejections = {};
    this.errors = [];
    this.stamped = 0;
    return write;
  }

  private readOddId(id: unknown): string | undefined {
    if (typeof id === "bigint") return String(id);
    if (typeof id === "number" && Number.isFinite(id)) {
      if (Math.abs(id) > Number.MAX_SAFE_INTEGER)
        this.warn(
          "some ids are numbers too long to keep every digit, so objects may have merged; send them as strings",
        );
      return idText(id);
    }
    if (id instanceof UnusableId) {
      this.reject("bad_id", id.reason);
      return undefined;
    }
    const isMissing = id === undefined || id === null;
    this.reject(
      "bad_id",
      isMissing
        ? "id is missing; add it, or name its key with columns"
        : `id ${show(id)} is neither a string nor a number`,
    );
    return undefined;
  }

  private rejectTime(timeMs: number): false {
    if (timeMs > this.rules.newestMs) {
      return this.reject(
        "future_time",
        `t ${isoTime(timeMs)} is in the future, further ahead than --max-future; check the device's clock and the time's unit`,
      );
    }
    return this.reject("expired_time", `t ${isoTime(timeMs)} is older than --retain keeps`);
  }

  private addProps(props: PropList): boolean {
    const count = props.length > limits.propsPerFix ? props.filter(([, value]) => value !== null).length : props.length;
    if (count > limits.propsPerFix) {
      return this.reject(
        "bad_props",
        `${count} props are over the limit propsPerFix (${limits.propsPerFix}); drop some`,
      );
    }
    for (const [key, value] of props) {
      if (
        (value !== null && key.length > limits.propTextLength) ||
        (typeof value === "string" && value.length > limits.propTextLength)
      ) {
        return this.reject(
          "bad_props",
          `prop ${show(key)} is over the limit propTextLength (${limits.propTextLength}); shorten it`,
        );
      }
    }
    const before = this.fixes.heapBytes;
    for (const [key, value] of props) {
      if (value !== null) this.fixes.addProp(key, value);
      else if (this.cleared.get(key)?.push(this.count)) this.heap.add(16);
      else {
        this.heap.add(textBytes(key) + 400);
        this.cleared.set(key, [this.count]);
      }
    }
    this.heap.add(this.fixes.heapBytes - before);
    if (this.fixes.bytes > limits.pendingWriteBytes)
      throw overLimit("pendingWriteBytes", "the size of the write", "split it");
    return true;
  }
}

function positionProblem(lon: unknown, lat: unknown): string {
  for (const [field, value] of [
    ["lon", lon],
    ["lat", lat],
  ]) {
    if (value === undefined || value === null || value === "") return `${field} is missing`;
    if (!Number.isFinite(value)) return `${field} ${show(value)} is not a finite number`;
  }
  const [x, y] = [Math.abs(lon as number), Math.abs(lat as number)];
  if (x > 360 || y > 360) return `lon ${lon}, lat ${lat} is not in degrees; reproject projected coordinates to WGS84`;
  if (x > 180) return `lon ${lon} is outside -180..180`;
  return `lat ${lat} is outside -90..90${x <= 90 && y <= 180 ? "; are lon and lat swapped?" : ""}`;
}
