import { type LevelZero, levelZeroTables } from "../../indexes/polygons/level-zero.js";
import { Locator } from "../../indexes/polygons/locator.js";
import { isOutlineNear } from "../../indexes/polygons/nearness.js";
import { GridReader } from "../../indexes/polygons/reader.js";
import type { Step } from "../../indexes/polygons/trace.js";
import { linearGapMs, pointAlong, Tracker, type TransitionSink, UNSETTLED } from "../../indexes/polygons/tracker.js";
import type { WatchDefinition } from "../../protocol/watches.js";
import { CROSS, DWELL, ENTER, INITIAL, LEAVE, type NewEvent, REMOVED, TYPE_MASK } from "./events.js";
import type { Layer } from "./layer.js";

/** A visit that a watch has announced and not yet closed. Immutable. */
export interface OpenVisit {
  feature: string;
  sinceMs: number;
  initial: boolean;
  dwelt: boolean;
}

/** At one instant, earlier visits end, then visits of no length pass, then lasting ones begin. */
const [ENDS, PASSES, BEGINS] = [0, 1, 2];

interface StepEvent extends NewEvent {
  phase: number;
}

/** The table grows with its use, up to a size that is still made without holding up writes. */
const LEAST_MOVES_FOR_TABLE = 1 << 7;
const MOST_MOVES_FOR_TABLE = 1 << 19;
/** A layer that has stood still for so many moves is taken to serve this many. */
const MOVES_OF_STEADY_LAYER = 1 << 23;

/** Turns the transitions of one step into events, against one snapshot of a layer. */
export class StepEvents implements TransitionSink {
  readonly grid: GridReader;
  readonly locator: Locator;
  readonly maxGapMs: number;
  /** The outcome of the last `run`: the events in order, the visits left open, and the set in which nothing more can happen. */
  events: StepEvent[] = [];
  open: OpenVisit[] = [];
  settledSet = UNSETTLED;
  private readonly definition: WatchDefinition;
  private readonly layer: Layer;
  private readonly tracker: Tracker;
  private step: Step = { fromMs: 0, fromX: 0, fromY: 0, toMs: 0, toX: 0, toY: 0 };
  private isLinear = false;
  private table: LevelZero | undefined;
  private moves = 0;
  private nextTableAt = LEAST_MOVES_FOR_TABLE;

  constructor(definition: WatchDefinition, layer: Layer) {
    const wanted = definition.features && new Uint8Array(layer.ids.span);
    for (const id of definition.features ?? []) (wanted as Uint8Array)[layer.ids.numberOf(id) ?? -1] = 1;
    this.definition = definition;
    this.layer = layer;
    this.grid = new GridReader(layer.grid.snapshot());
    this.locator = new Locator(this.grid);
    this.tracker = new Tracker(this.grid, layer.ids.span, this, wanted);
    this.maxGapMs = linearGapMs(definition);
  }

  /** A shortcut past the top of the grid, for jumps among steady fences, once enough moves have come to repay it. */
  tableFor(moves: number): LevelZero | undefined {
    this.moves += moves;
    if (this.moves >= this.nextTableAt && this.maxGapMs < 0 && this.grid.snapshot.roots.length === 1) {
      const isSteady = this.moves >= MOST_MOVES_FOR_TABLE;
      this.table = levelZeroTables(this.grid, isSteady ? MOVES_OF_STEADY_LAYER : this.moves)(0);
      this.nextTableAt = isSteady ? Infinity : 4 * this.nextTableAt;
    }
    return this.table;
  }

  /** `cell` holds the step's closing fix. */
  run(step: Step, cell: number, before: readonly OpenVisit[]): void {
    const { tracker } = this;
    const { dwell, margin } = this.definition;
    this.step = step;
    this.isLinear = step.toMs - step.fromMs <= this.maxGapMs;
    this.open = [];
    if (this.events.length > 0) this.events = [];
    tracker.reset();
    for (const visit of before) {
      const feature = this.layer.ids.numberOf(visit.feature);
      if (feature === undefined) this.emit(LEAVE | REMOVED, visit, step.toMs, step.toX, step.toY);
      else {
        tracker.assume(feature);
        this.open.push(visit);
      }
    }
    tracker.move(step, cell, this.maxGapMs);
    this.settledSet = tracker.set;
    if (margin > 0 || dwell !== undefined) for (const visit of [...this.open]) this.review(visit);
    if (this.events.length > 1) this.events.sort(inOrder);
  }

  enter(feature: number, timeMs: number, x: number, y: number, wasInside: boolean): void {
    const id = this.layer.ids.idOf(feature) as string;
    // Under a margin, a visit outlasts a dip outside.
    if (this.definition.margin > 0 && this.open.some((visit) => visit.feature === id)) return;
    const { fromMs, fromX, fromY } = this.step;
    const initial = this.isLinear ? wasInside : fromMs === -Infinity || this.grid.covers(fromMs, fromX, fromY, feature);
    const visit = { feature: id, sinceMs: timeMs, initial, dwelt: false };
    this.open.push(visit);
    this.emit(initial ? ENTER | INITIAL : ENTER, visit, timeMs, x, y);
  }

  leave(feature: number, timeMs: number, x: number, y: number): void {
    if (this.definition.margin > 0) return;
    const id = this.layer.ids.idOf(feature);
    const visit = this.open.find((candidate) => candidate.feature === id) as OpenVisit;
    this.close(this.isLinear ? this.dwellBy(visit, timeMs) : visit, timeMs, x, y);
  }

  /** What the closing fix means for a visit that is still open: it may be beyond the margin, or have lasted long enough. */
  private review(visit: OpenVisit): void {
    const { toMs, toX, toY } = this.step;
    const { dwell, margin } = this.definition;
    const feature = this.layer.ids.numberOf(visit.feature) as number;
    const isInside = margin === 0 || this.tracker.isInside(feature);
    const current = isInside || this.isLinear ? this.dwellBy(visit, toMs) : visit;
    if (!isInside && !isOutlineNear(this.grid, feature, toMs, toX, toY, margin)) this.close(current, toMs, toX, toY);
    else if (!isInside || (dwell !== undefined && !current.dwelt)) this.settledSet = UNSETTLED;
  }

  /** Announces a visit's dwell if that is due by `timeMs`, and gives the visit as it then is. */
  private dwellBy(visit: OpenVisit, timeMs: number): OpenVisit {
    const { step } = this;
    const dueMs = visit.sinceMs + (this.definition.dwell ?? Infinity);
    if (visit.dwelt || dueMs > timeMs) return visit;
    if (!this.isLinear) this.emit(DWELL, visit, step.toMs, step.toX, step.toY);
    else {
      const atMs = Math.max(dueMs, step.fromMs);
      this.emit(DWELL, visit, atMs, ...pointAlong(step, (atMs - step.fromMs) / (step.toMs - step.fromMs)));
    }
    const dwelt = { ...visit, dwelt: true };
    this.open[this.open.indexOf(visit)] = dwelt;
    return dwelt;
  }

  private close(visit: OpenVisit, timeMs: number, x: number, y: number): void {
    this.open.splice(this.open.indexOf(visit), 1);
    this.emit(LEAVE, visit, timeMs, x, y);
    if (!visit.initial) this.emit(CROSS, visit, timeMs, x, y);
  }

  private emit(flags: number, { feature, sinceMs }: OpenVisit, timeMs: number, x: number, y: number): void {
    let phase = (flags & TYPE_MASK) === ENTER ? BEGINS : ENDS;
    if (phase === ENDS && sinceMs === timeMs) {
      // The visit is of no length so far. If it began in this step, its events must stay behind its enter.
      const enter = this.events.findLastIndex(
        (event) => event.feature === feature && (event.flags & TYPE_MASK) === ENTER,
      );
      if (enter >= 0) {
        phase = flags === DWELL ? BEGINS : PASSES;
        for (const event of this.events.slice(enter)) if (event.feature === feature) event.phase = phase;
      }
    }
    this.events.push({ flags, feature, timeMs, x, y, sinceMs, phase });
  }
}

function inOrder(a: StepEvent, b: StepEvent): number {
  return a.timeMs - b.timeMs || a.phase - b.phase || (a.feature < b.feature ? -1 : a.feature > b.feature ? 1 : 0);
}
