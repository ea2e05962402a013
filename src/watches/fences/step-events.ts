import { withRoom } from "../../indexes/arrays.js";
import { Gate, hasConditions } from "../../indexes/polygons/gate.js";
import { isOutlineNear } from "../../indexes/polygons/nearness.js";
import type { GridReader } from "../../indexes/polygons/reader.js";
import type { Step } from "../../indexes/polygons/trace.js";
import { linearGapMs, pointAlong, Tracker, type TransitionSink, UNSETTLED } from "../../indexes/polygons/tracker.js";
import { Staging } from "../../indexes/staging.js";
import type { EventType, WatchDefinition } from "../../protocol/watches.js";
import type { Fences } from "../detector.js";
import type { NewEvent } from "../events.js";
import type { OpenVisit } from "./open-visits.js";

/** The `details` of the events that have any. */
export const INITIAL = JSON.stringify({ initial: true });
export const REMOVED = JSON.stringify({ reason: "removed" });

/** At one instant, earlier visits end, then visits of no length pass, then lasting ones begin. */
const [ENDS, PASSES, BEGINS] = [0, 1, 2];
/** An event and its visit, as objects. */
const STEP_EVENT_BYTES = 300;

interface StepEvent extends NewEvent {
  phase: number;
}

/** A visit during one step. */
interface Slot {
  feature: number;
  visit: OpenVisit;
  isOpen: boolean;
  /** Its events so far, if it began in this step. */
  events: StepEvent[] | undefined;
}

/** Scratch, by feature: the index of its last slot. A slot names its feature, so an old entry does no harm. */
let slotIndexes = new Uint32Array(0);

/** Turns the transitions of one step into events, against one snapshot of a layer. */
export class StepEvents implements TransitionSink {
  readonly maxGapMs: number;
  /** The outcome of the last `run`: the events in order, and the set in which nothing more can happen. */
  events: StepEvent[] = [];
  settledSet = UNSETTLED;
  private readonly definition: WatchDefinition;
  private readonly fences: Fences;
  private readonly grid: GridReader;
  readonly gate: Gate | undefined;
  private readonly wanted: Uint8Array | undefined;
  private readonly tracker: Tracker;
  private slots: Slot[] = [];
  /** The features whose visit ends at this step's closing fix, as its enter was erased. No other begins before that. */
  private readonly erased = new Set<number>();
  private step: Step = { fromMs: 0, fromX: 0, fromY: 0, toMs: 0, toX: 0, toY: 0 };
  private staging = Staging.final();
  private isLinear = false;
  private coveredAtStart: { step: Step; features: Set<number> } | undefined;

  constructor(definition: WatchDefinition, fences: Fences) {
    const wanted = definition.features && new Uint8Array(fences.span);
    for (const id of definition.features ?? []) (wanted as Uint8Array)[fences.numberOf(id) ?? -1] = 1;
    this.definition = definition;
    this.fences = fences;
    this.grid = fences.live.reader;
    this.wanted = wanted;
    const buffers = definition.buffer === undefined ? undefined : fences.buffered(definition.buffer);
    this.gate = hasConditions(definition) ? new Gate(definition, fences, buffers) : undefined;
    this.tracker = new Tracker(this.grid, fences.span, this, wanted, this.gate);
    this.maxGapMs = linearGapMs(definition);
    slotIndexes = withRoom(slotIndexes, fences.span);
  }

  /** The visits that the last `run` left open. */
  get open(): OpenVisit[] {
    const open: OpenVisit[] = [];
    for (const { isOpen, visit } of this.slots) if (isOpen) open.push(visit);
    return open;
  }

  /** `cell` holds the step's closing fix. */
  run(step: Step, cell: number, before: readonly OpenVisit[], staging: Staging): void {
    const { tracker } = this;
    const { dwell, margin } = this.definition;
    this.step = step;
    this.staging = staging;
    this.isLinear = step.toMs - step.fromMs <= this.maxGapMs;
    this.clear();
    tracker.reset();
    for (const visit of before) {
      const feature = this.fences.numberOf(visit.feature);
      const slot = { feature: feature ?? -1, visit, isOpen: true, events: undefined };
      if (feature === undefined || this.wanted?.[feature] === 0 || visit.erased) {
        this.emit("leave", REMOVED, slot, step.toMs, step.toX, step.toY);
        if (visit.erased && feature !== undefined) this.erased.add(feature);
      } else {
        tracker.assume(feature);
        slotIndexes[feature] = this.slots.push(slot) - 1;
      }
    }
    tracker.move(step, cell, this.maxGapMs);
    this.settledSet = tracker.set;
    if (this.erased.size > 0)
      for (const feature of this.erased)
        if (tracker.isInside(feature)) this.begin(feature, step.toMs, step.toX, step.toY, this.wasCovered(feature));
    if (margin > 0 || dwell !== undefined) for (const slot of this.slots) if (slot.isOpen) this.review(slot);
    if (this.events.length > 1) this.events.sort(inOrder);
  }

  /** Lets go of the last step, which may have been a large one. */
  clear(): void {
    if (this.slots.length > 0) this.slots = [];
    if (this.erased.size > 0) this.erased.clear();
    if (this.events.length > 0) this.events = [];
  }

  enter(feature: number, timeMs: number, x: number, y: number, wasInside: boolean): void {
    if (this.erased.has(feature)) return;
    // Under a margin, a visit outlasts a dip outside.
    if (this.definition.margin > 0 && this.slots[slotIndexes[feature]]?.feature === feature) return;
    const initial = this.isLinear ? wasInside : this.step.fromMs === -Infinity || this.wasCovered(feature);
    this.begin(feature, timeMs, x, y, initial);
  }

  private begin(feature: number, timeMs: number, x: number, y: number, initial: boolean): void {
    const visit = { feature: this.fences.idOf(feature) as string, sinceMs: timeMs, initial, dwelt: false };
    const slot = { feature, visit, isOpen: true, events: [] };
    slotIndexes[feature] = this.slots.push(slot) - 1;
    this.emit("enter", initial ? INITIAL : "", slot, timeMs, x, y);
  }

  leave(feature: number, timeMs: number, x: number, y: number): void {
    if (this.definition.margin > 0 || this.erased.has(feature)) return;
    const slot = this.slots[slotIndexes[feature]];
    this.dwellBeforeLeaving(slot, timeMs);
    this.close(slot, timeMs, x, y);
  }

  /** Whether a feature covers the step's opening fix. Among many fences, the look-up is made once for all. */
  private wasCovered(feature: number): boolean {
    const { grid, step, gate } = this;
    const { fromMs, fromX, fromY } = step;
    if (gate && !gate.admits(gate.from, feature, fromMs)) return false;
    if (gate?.buffers) return gate.buffers.reaches(feature, fromMs, fromX, fromY, 0);
    if (this.events.length < 8) return grid.covers(fromMs, fromX, fromY, feature);
    if (this.coveredAtStart?.step !== step) {
      const count = grid.featuresAt(grid.cellAt(grid.epochAt(fromMs), fromX, fromY), fromMs, fromX, fromY);
      this.coveredAtStart = { step, features: new Set(grid.found.slice(0, count)) };
    }
    return this.coveredAtStart.features.has(feature);
  }

  /** What the closing fix means for a visit that is still open: it may be beyond the margin, or have lasted long enough. */
  private review(slot: Slot): void {
    const { toMs, toX, toY } = this.step;
    const { dwell, dwellBy, margin } = this.definition;
    const isInside = margin === 0 || this.tracker.isInside(slot.feature);
    const stays = isInside || this.isWithinMargin(slot.feature);
    if (!stays) this.dwellBeforeLeaving(slot, toMs);
    else if (isInside || this.isLinear || dwellBy === "clock") this.dwellBy(slot, toMs);
    if (!stays) this.close(slot, toMs, toX, toY);
    else if (!isInside || (dwell !== undefined && !slot.visit.dwelt)) this.settledSet = UNSETTLED;
  }

  /** Announces a visit's dwell if that is due by `timeMs`. */
  private dwellBy(slot: Slot, timeMs: number): void {
    const { step } = this;
    const dueMs = slot.visit.sinceMs + (this.definition.dwell ?? Infinity);
    if (slot.visit.dwelt || dueMs > timeMs) return;
    if (!this.isLinear && this.definition.dwellBy === "clock" && dueMs < step.toMs)
      this.emit("dwell", "", slot, dueMs, step.fromX, step.fromY);
    else if (!this.isLinear) this.emit("dwell", "", slot, step.toMs, step.toX, step.toY);
    else {
      const atMs = Math.max(dueMs, step.fromMs);
      this.emit("dwell", "", slot, atMs, ...pointAlong(step, (atMs - step.fromMs) / (step.toMs - step.fromMs)));
    }
    slot.visit = { ...slot.visit, dwelt: true };
  }

  /** On a fence's edge an object is still inside, but at a fix that fails a condition it is not. */
  private dwellBeforeLeaving(slot: Slot, timeMs: number): void {
    const { gate, step } = this;
    const isRefused = this.isLinear && timeMs === step.toMs && gate?.admits(gate.to, slot.feature, timeMs) === false;
    if (this.definition.dwellBy === "clock" || isRefused) this.dwellBy(slot, timeMs - 1);
    else if (this.isLinear) this.dwellBy(slot, timeMs);
  }

  /** A margin bears on the geometry alone. */
  private isWithinMargin(feature: number): boolean {
    const [{ toMs, toX, toY }, { gate }, { margin }] = [this.step, this, this.definition];
    if (gate && !gate.admits(gate.to, feature, toMs)) return false;
    return gate?.buffers
      ? gate.buffers.reaches(feature, toMs, toX, toY, margin)
      : isOutlineNear(this.grid, feature, toMs, toX, toY, margin);
  }

  private close(slot: Slot, timeMs: number, x: number, y: number): void {
    slot.isOpen = false;
    this.emit("leave", "", slot, timeMs, x, y);
    if (!slot.visit.initial) this.emit("cross", "", slot, timeMs, x, y);
  }

  private emit(type: EventType, details: string, slot: Slot, timeMs: number, x: number, y: number): void {
    const { feature, sinceMs } = slot.visit;
    let phase = type === "enter" ? BEGINS : ENDS;
    if (phase === ENDS && sinceMs === timeMs && slot.events) {
      // The visit began in this step and is of no length so far, so its events must stay behind its enter.
      phase = type === "dwell" ? BEGINS : PASSES;
      for (const event of slot.events) event.phase = phase;
    }
    this.staging.borrow(STEP_EVENT_BYTES);
    const event = { type, feature, timeMs, x, y, sinceMs: type === "enter" ? Number.NaN : sinceMs, details, phase };
    this.events.push(event);
    slot.events?.push(event);
  }
}

function inOrder(a: StepEvent, b: StepEvent): number {
  return a.timeMs - b.timeMs || a.phase - b.phase || (a.feature < b.feature ? -1 : a.feature > b.feature ? 1 : 0);
}
