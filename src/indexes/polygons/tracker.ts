import { unwrapX, wrapX } from "../../geometry/plane.js";
import { type Cell, EMPTY } from "./arena.js";
import type { Gate } from "./gate.js";
import type { GridReader } from "./reader.js";
import { type Step, Tracer } from "./trace.js";

/** Hears an object's transitions. Those of one feature come in order; those of one step may not. */
export interface TransitionSink {
  /** `wasInside` marks a linear step that began inside a feature which the tracker did not have it in. */
  enter(feature: number, timeMs: number, x: number, y: number, wasInside: boolean): void;
  leave(feature: number, timeMs: number, x: number, y: number): void;
}

/** Stands where the features that an object is in are not known to be one set of the grid. It equals no cell. */
export const UNSETTLED: Cell = -3;

/** The longest step that is linear: finite, so that an object's first fix is no step, and negative under the step rule. */
export function linearGapMs({ interpolation, maxGap }: { interpolation: "step" | "linear"; maxGap?: number }): number {
  return interpolation === "step" ? -1 : (maxGap ?? Number.MAX_SAFE_INTEGER);
}

export function pointAlong({ fromX, fromY, toX, toY }: Step, share: number): [x: number, y: number] {
  return [wrapX(fromX + Math.round(share * (unwrapX(toX, fromX) - fromX))), fromY + Math.round(share * (toY - fromY))];
}

// Marks by feature, shared by the trackers of a thread. Each use takes fresh values, so none needs clearing.
let marks = new Float64Array(0);
let lastMark = 0;

/**
 * Follows which features one object is in, and reports each change. Watches and history queries both
 * run on it, which is why they agree.
 */
export class Tracker {
  /** While the object's fixes fall in this set, nothing changes, and callers may skip them. */
  set: Cell = UNSETTLED;
  private inside: number[] = [];
  private count = 0;
  private spare: number[] = [];
  /** Whether `inside` is what the grid says of the object's last fix. */
  private isCurrent = false;
  private insideMark = -1;
  private readonly reader: GridReader;
  private readonly tracer: Tracer;
  private readonly sink: TransitionSink;
  private readonly wanted: Uint8Array | undefined;
  private readonly gate: Gate | undefined;

  /** `wanted` has a 1 for each feature that counts; without it all do. A `gate` must be told of each step's fixes beforehand. */
  constructor(reader: GridReader, featureSpan: number, sink: TransitionSink, wanted?: Uint8Array, gate?: Gate) {
    this.gate = gate;
    this.reader = reader;
    this.tracer = new Tracer(reader);
    this.sink = sink;
    this.wanted = wanted;
    if (marks.length < featureSpan) marks = new Float64Array(featureSpan * 2);
  }

  /** Begins another object, in no feature. */
  reset(): void {
    this.count = 0;
    this.insideMark = -1;
    this.set = UNSETTLED;
    this.isCurrent = false;
  }

  /** Takes the object to be in a feature. */
  assume(feature: number): void {
    this.inside[this.count++] = feature;
  }

  get insideCount(): number {
    return this.count;
  }

  insideAt(index: number): number {
    return this.inside[index];
  }

  /** Takes a crossing of a feature's outline that the caller has found by itself. */
  cross(feature: number, timeMs: number): void {
    const { inside } = this;
    this.set = UNSETTLED;
    this.insideMark = -1;
    let at = this.count - 1;
    while (at >= 0 && inside[at] !== feature) at--;
    if (at < 0) {
      inside[this.count++] = feature;
      this.sink.enter(feature, timeMs, 0, 0, false);
    } else {
      inside[at] = inside[--this.count];
      this.sink.leave(feature, timeMs, 0, 0);
    }
  }

  isInside(feature: number): boolean {
    // Marked once for all the questions that follow a step.
    if (this.insideMark !== lastMark) this.insideMark = this.markInside();
    return marks[feature] === lastMark;
  }

  /** Takes a step by the rule that its length calls for. `cell` holds its closing fix. */
  move(step: Step, cell: Cell, maxGapMs: number): void {
    const isLinear = step.toMs - step.fromMs <= maxGapMs;
    if (isLinear) this.glide(step, cell);
    // A fix's values hold until the next, whose own take over at its instant.
    if (!isLinear || this.gate) this.jump(cell, step.toMs, step.toX, step.toY);
  }

  /** The step rule: the object is where its fix is. `cell` holds the fix. */
  jump(cell: Cell, timeMs: number, x: number, y: number): void {
    const { reader, inside, spare, wanted, gate } = this;
    const around = gate?.buffers?.around(timeMs, x, y);
    const found = around ?? reader.found;
    const was = this.markInside();
    const stays = ++lastMark;
    const enters = ++lastMark;
    let count = 0;
    for (let i = 0, length = around?.length ?? reader.featuresAt(cell, timeMs, x, y); i < length; i++) {
      const feature = found[i];
      if (marks[feature] > was || (wanted && wanted[feature] === 0)) continue;
      if (gate && (!gate.admits(gate.to, feature, timeMs) || gate.buffers?.reaches(feature, timeMs, x, y, 0) === false))
        continue;
      marks[feature] = marks[feature] === was ? stays : enters;
      spare[count++] = feature;
    }
    // Only now may the sink be told, since it may use the reader.
    for (let i = 0; i < this.count; i++) if (marks[inside[i]] === was) this.sink.leave(inside[i], timeMs, x, y);
    for (let i = 0; i < count; i++) if (marks[spare[i]] === enters) this.sink.enter(spare[i], timeMs, x, y, false);
    this.advance(count, cell);
  }

  /** The linear rule: the object moves evenly along the step. `cell` holds the step's closing fix. */
  private glide(step: Step, cell: Cell): void {
    const stretches = this.tracer.trace(step, this.isCurrent && !this.gate);
    if (!stretches) {
      if (cell >= 0) this.set = cell;
      return;
    }
    const { inside, spare, wanted, gate } = this;
    const was = this.markInside();
    const met = ++lastMark;
    let count = 0;
    for (const { feature, start, end } of stretches) {
      if (wanted && wanted[feature] === 0) continue;
      const startMs = step.fromMs + Math.ceil(start * (step.toMs - step.fromMs));
      if (gate && (start === 1 || !gate.admits(gate.from, feature, startMs))) continue;
      const isOpen = marks[feature] === was;
      marks[feature] = met;
      // The last two cases arise only in a watch whose layer has changed since the opening fix.
      if (start > 0 && !isOpen) this.report(true, feature, step, start, false);
      else if (!isOpen) this.report(true, feature, step, end === 1 ? 1 : 0, true);
      else if (start > 0) {
        this.report(false, feature, step, 0, false);
        this.report(true, feature, step, start, false);
      }
      if (end < 1) this.report(false, feature, step, end, false);
      else spare[count++] = feature;
    }
    for (let i = 0; i < this.count; i++) if (marks[inside[i]] === was) this.report(false, inside[i], step, 1, false);
    this.advance(count, cell);
  }

  private markInside(): number {
    lastMark++;
    for (let i = 0; i < this.count; i++) marks[this.inside[i]] = lastMark;
    return lastMark;
  }

  private advance(count: number, cell: Cell): void {
    const { inside } = this;
    this.inside = this.spare;
    this.spare = inside;
    this.count = count;
    // Under conditions a change needs no movement, except where there is no fence at all.
    const isSettled = cell >= 0 && !this.reader.hasSides && (!this.gate || (cell === EMPTY && !this.gate.buffers));
    this.set = isSettled ? cell : UNSETTLED;
    this.isCurrent = true;
  }

  private report(enters: boolean, feature: number, step: Step, share: number, wasInside: boolean): void {
    const timeMs = step.fromMs + Math.round(share * (step.toMs - step.fromMs));
    const [x, y] = pointAlong(step, share);
    if (enters) this.sink.enter(feature, timeMs, x, y, wasInside);
    else this.sink.leave(feature, timeMs, x, y);
  }
}
