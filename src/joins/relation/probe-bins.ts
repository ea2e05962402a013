import type { Box } from "../../geometry/plane.js";
import { METRES_PER_UNIT, RADIANS_PER_UNIT } from "../../geometry/sphere.js";
import { lowerBound } from "../../indexes/arrays.js";
import type { Span } from "../object-plan.js";
import { boxAt } from "../sources/items.js";
import { localOrder } from "../sources/local-order.js";
import { checkCancelled } from "../task.js";
import { type Bins, FIRST_SPOT, longestMs } from "./bins.js";
import { codeRanges } from "./fields.js";
import { type Conditions, Matcher, NO_MATCH } from "./matcher.js";
import { PairSink, type Pairs, type Sink, sinkFor, type Tallies, TallySink } from "./sinks.js";
import { RangeTallies } from "./summaries.js";
import { binAt, binsOver } from "./tiling.js";

interface BinsJob extends Conditions {
  bins: Bins;
  /** Which of `on` gave the bins their keys, and which their axis; -1 for none. */
  keyCondition: number;
  axisCondition: number;
  values: Float64Array[] | undefined;
}

/**
 * For a left point under `near`: its place, a unit of longitude in units of latitude, the squared reach
 * that is surely within, and the width of the doubtful rim beyond that.
 */
const [NEAR_X, NEAR_Y, NEAR_SCALE, NEAR_SURE, NEAR_RIM] = [0, 1, 2, 3, 4];

function meet(a: Box, b: Box): boolean {
  return a.west <= b.east && b.west <= a.east && a.south <= b.north && b.south <= a.north;
}

/** Looks one left item after another up in the bins of the right side. */
class BinProbe {
  sink: Sink = new PairSink();
  private readonly job: BinsJob;
  private readonly matcher: Matcher;
  private readonly ranges: RangeTallies | undefined;
  private readonly found: number[] = [];
  private left = 0;
  private boxes: Box[] = [];
  private boxIndex = 0;
  private bin = 0;
  private readonly near = new Float64Array(5);
  /** Whether only a count is wanted, and every point near enough within a probed range is a match. */
  private countsAll = false;

  constructor(job: BinsJob, matcher: Matcher) {
    const { bins, values, on, keyCondition, axisCondition, selfOwners } = job;
    this.job = job;
    this.matcher = matcher;
    // A whole range of a spot matches at once when nothing but the key and the axis tells its items apart.
    const isAlike = on.every((_, i) => i === keyCondition || i === axisCondition) && !(selfOwners && bins.axis);
    this.ranges = values && isAlike ? new RangeTallies(values, bins.item) : undefined;
  }

  probe(left: number): void {
    const { job, found } = this;
    this.left = left;
    if (job.space === undefined) {
      this.probeBin(0);
      return;
    }
    this.boxes = this.matcher.reachOf(job.left, left);
    this.aim();
    for (this.boxIndex = 0; this.boxIndex < this.boxes.length; this.boxIndex++) {
      for (let i = 0, count = binsOver(job.bins.tiling, this.boxes[this.boxIndex], found); i < count; i++)
        this.probeBin(found[i]);
    }
  }

  /** Close by and away from the poles, the plane is right but for a thin rim, which settles most pairs of a summary. */
  private aim(): void {
    const { left, values } = this.job;
    const reach = (this.matcher.nearM ?? 0) / METRES_PER_UNIT;
    const scale = Math.cos(left.latE7[this.left] * RADIANS_PER_UNIT);
    const isFlat =
      values && !left.shapes && reach > 1 && reach * RADIANS_PER_UNIT < 0.002 * scale && this.boxes.length === 1;
    this.near[NEAR_X] = left.lonE7[this.left];
    this.near[NEAR_Y] = left.latE7[this.left];
    this.near[NEAR_SCALE] = scale;
    const doubt = (2 * reach * RADIANS_PER_UNIT) / scale + 0.2 / reach;
    this.near[NEAR_SURE] = isFlat ? (1 - doubt) * reach * reach : 0;
    this.near[NEAR_RIM] = isFlat ? 2 * doubt * reach * reach + 1 : Infinity;
    const { time, selfOwners, right } = this.job;
    const isSteady = time === undefined || (typeof time === "object" && !right.endMs);
    this.countsAll = this.ranges !== undefined && values?.length === 0 && !selfOwners && isSteady;
  }

  private probeBin(bin: number): void {
    const { bins, on, keyCondition, axisCondition, left } = this.job;
    const { groupKey, entryStart, axis } = bins;
    const { timeRule } = this.matcher;
    const key = keyCondition < 0 ? 0 : on[keyCondition].left[this.left];
    const groupsEnd = bins.groupStart[bin + 1];
    this.bin = bin;
    for (
      let group = lowerBound(groupKey, key, bins.groupStart[bin], groupsEnd);
      group < groupsEnd && groupKey[group] === key && key >= 0;
      group++
    ) {
      const start = entryStart[group];
      const end = entryStart[group + 1];
      const kind = bins.groupKind[group];
      if (!axis) this.probeRange(start, end, kind);
      else if (timeRule) {
        const a = left.startMs[this.left];
        const b = (left.endMs ?? left.startMs)[this.left];
        this.probeWindow(axis, start, end, kind, timeRule.earliest(a, b, longestMs(kind)), timeRule.latest(a, b));
      } else {
        const windows = codeRanges(on[axisCondition].left[this.left], on[axisCondition].op);
        for (let i = 0; i < windows.length; i += 2)
          this.probeWindow(axis, start, end, kind, windows[i], windows[i + 1]);
      }
    }
  }

  /** The axis holds whole numbers, or -Infinity. */
  private probeWindow(axis: Float64Array, start: number, end: number, kind: number, least: number, most: number): void {
    const first = lowerBound(axis, least, start, end);
    if (first < end && axis[first] <= most)
      this.probeRange(first, lowerBound(axis, Math.max(most + 1, -Number.MAX_VALUE), first, end), kind);
  }

  private probeRange(start: number, end: number, kind: number): void {
    if (kind >= FIRST_SPOT) this.probeSpot(start, end);
    else if (this.job.bins.lonE7) this.probePoints(start, end);
    else
      for (let entry = start; entry < end; entry++)
        if (this.isReportedHere(this.job.bins.item[entry])) this.tryPair(this.job.bins.item[entry]);
  }

  private tryPair(right: number): void {
    const mm = this.matcher.passesOthers(this.left, right) ? this.matcher.inSpace(this.left, right) : NO_MATCH;
    if (mm !== NO_MATCH) this.sink.add(this.left, right, mm);
  }

  /** A shape is in several bins, and its pair belongs to the one that holds the south-west corner of where the boxes overlap. */
  private isReportedHere(right: number): boolean {
    if (this.job.space === undefined) return true;
    const own = this.boxes[this.boxIndex];
    const other = boxAt(this.job.right, right);
    if (!meet(own, other) || (this.boxIndex > 0 && meet(this.boxes[0], other))) return false;
    return binAt(this.job.bins.tiling, Math.max(own.west, other.west), Math.max(own.south, other.south)) === this.bin;
  }

  private probePoints(start: number, end: number): void {
    const { item, lonE7, latE7 } = this.job.bins as Bins & { lonE7: Int32Array; latE7: Int32Array };
    const { west, south, east, north } = this.boxes[this.boxIndex];
    const { near, left, countsAll } = this;
    let within = 0;
    for (let entry = start; entry < end; entry++) {
      const x = lonE7[entry];
      const y = latE7[entry];
      const dx = (x - near[NEAR_X]) * near[NEAR_SCALE];
      const dy = y - near[NEAR_Y];
      // Negative when surely within reach, and over the rim's width when surely not.
      const beyond = dx * dx + dy * dy - near[NEAR_SURE];
      if (beyond < 0) {
        if (countsAll) within++;
        else if (this.matcher.passesOthers(left, item[entry])) this.sink.add(left, item[entry], 0);
      } else if (beyond <= near[NEAR_RIM] && x >= west && x <= east && y >= south && y <= north)
        this.tryPair(item[entry]);
    }
    // A tally with no fields takes only the length of a range.
    if (within > 0) (this.sink as TallySink).addRange(left, this.ranges as RangeTallies, 0, within);
  }

  private probeSpot(start: number, end: number): void {
    const { matcher, left, sink, ranges } = this;
    const { bins, right, selfOwners, space } = this.job;
    if (space !== undefined && !meet(this.boxes[this.boxIndex], boxAt(right, bins.item[start]))) return;
    const mm = matcher.inSpace(left, bins.item[start]);
    if (mm === NO_MATCH) return;
    if (!ranges || !(sink instanceof TallySink)) {
      for (let entry = start; entry < end; entry++)
        if (matcher.passesOthers(left, bins.item[entry])) sink.add(left, bins.item[entry], mm);
      return;
    }
    // Without an axis a group is in order of item, so the left item's own lie together.
    const self = selfOwners ? selfOwners[this.job.left.owner[left]] : -1;
    const [selfStart, selfEnd] = [self, self + 1].map((owner) =>
      self < 0 ? end : lowerBound(bins.item, lowerBound(right.owner, owner), start, end),
    );
    if (start < selfStart && matcher.passesOthers(left, bins.item[start]))
      sink.addRange(left, ranges, start, selfStart);
    if (selfEnd < end) sink.addRange(left, ranges, selfEnd, end);
  }
}

export async function probeBinsTask(job: BinsJob): Promise<(span: Span) => Pairs | Tallies> {
  const probe = new BinProbe(job, await Matcher.of(job));
  return (span) => {
    probe.sink = sinkFor(job.values, span);
    for (const i of localOrder(job.left, span, Infinity)) {
      checkCancelled();
      probe.probe(span.start + i);
    }
    return probe.sink.finish();
  };
}
