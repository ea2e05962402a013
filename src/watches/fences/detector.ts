import { withRoom } from "../../indexes/arrays.js";
import { type Cell, EMPTY } from "../../indexes/polygons/arena.js";
import type { Buffers } from "../../indexes/polygons/buffers.js";
import type { LiveGrid } from "../../indexes/polygons/live-grid.js";
import { BLOCK_POINTS, block, staysInSet } from "../../indexes/polygons/locator.js";
import { TOP_SHIFT } from "../../indexes/polygons/reader.js";
import type { Step } from "../../indexes/polygons/trace.js";
import { UNSETTLED } from "../../indexes/polygons/tracker.js";
import type { Window } from "../../protocol/time.js";
import type { WatchDefinition } from "../../protocol/watches.js";
import type { Detector, Effects, Fences, Position, Subject } from "../detector.js";
import type { Moves } from "../moves.js";
import { type ObjectClock, TIMER_BYTES, Timers } from "../timers.js";
import { NO_VISITS, type OpenVisit, OpenVisits, VISIT_BYTES, VISITOR_HEAP_BYTES } from "./open-visits.js";
import { StepEvents } from "./step-events.js";

/** Under `dwellBy: "clock"` there is a clock too, and the time of the object's newest fix when it was saved. */
type Saved = readonly OpenVisit[] | { visits: readonly OpenVisit[]; clock: ObjectClock; seenMs: number };

/** A visit as an object, as the undo of a change holds it. */
const SAVED_VISIT_BYTES = 80;

/** Follows objects in and out of the fences of a layer. */
export class FenceDetector implements Detector<Saved> {
  private readonly definition: WatchDefinition;
  readonly timers: Timers | undefined;
  private readonly subject: Subject;
  private readonly visits = new OpenVisits();
  /** By object: while its fixes fall in this set of the grid, there is nothing to do. Empty in a watch with `ids`. */
  private settledSets = new Int32Array(0);
  /** For the grid last seen. Weak, so that an idle watch keeps no old grid alive. */
  private steps = new WeakMap<LiveGrid, StepEvents>();
  /** Outlasts `steps`, so that a change to the layer costs an update and no new index. */
  buffers: Buffers | undefined;
  private wantedBytes = 0;

  constructor(definition: WatchDefinition, subject: Subject) {
    this.definition = definition;
    this.subject = subject;
    this.timers = definition.dwellBy === "clock" ? new Timers() : undefined;
  }

  get bytes(): number {
    return this.visits.bytes + this.settledSets.byteLength + this.wantedBytes + (this.timers?.bytes ?? 0);
  }

  get heapBytes(): number {
    return this.visits.heapBytes + (this.timers?.heapBytes ?? 0);
  }

  observe(moves: Moves, effects: Effects<Saved>): void {
    const fences = this.subject.surroundings.fences(this.definition.layer);
    const { live } = fences;
    const steps = this.steps.get(live) ?? this.beginGrid(fences, effects);
    const settledSets = this.settledSetsFor(moves, effects);
    const [{ time }, { gate }] = [moves.batch, steps];
    // Under the linear rule each move takes two points: where it ends, and after all those, where it began.
    const blockMoves = BLOCK_POINTS / 2;
    for (let first = 0; first < moves.count; first += blockMoves) {
      const count = Math.min(blockMoves, moves.count - first);
      locateMoves(live, steps.maxGapMs >= 0, moves, first, count);
      for (let i = 0; i < count; i++) {
        const move = first + i;
        const object = moves.object[move];
        const cell = block.cells[i];
        const fromMs = moves.fromMs[move];
        const toMs = time[moves.row[move]];
        if (object < settledSets.length && cell === settledSets[object]) {
          if (toMs - fromMs > steps.maxGapMs) continue;
          if (staysInSet(count + i, i) && live.reader.epochAt(fromMs) === live.reader.epochAt(toMs)) continue;
        }
        const [fromX, fromY] = [moves.fromLonE7[move], moves.fromLatE7[move]];
        if (gate) {
          gate.id = moves.batch.ids[moves.row[move]];
          gate.from = this.subject.positions.fixAt(object, fromMs);
          gate.to = { fixes: moves.batch, row: moves.row[move] };
        }
        this.follow(object, steps, { fromMs, fromX, fromY, toMs, toX: block.x[i], toY: block.y[i] }, cell, effects);
        if (this.timers) this.wind(object, moves.batch.isCopy ? undefined : toMs, effects);
      }
    }
    steps.clear();
    if (gate) gate.from = gate.to = undefined;
    if (this.timers && !moves.batch.isCopy) this.setIdleClocks(this.timers, moves, effects);
  }

  expire(object: number, [timeMs, x, y]: Position, effects: Effects<Saved>, reason: string): void {
    for (const { feature, sinceMs } of this.visits.of(object).toSorted((a, b) => (a.feature < b.feature ? -1 : 1)))
      effects.emit(
        object,
        { type: "leave", feature, timeMs, x, y, sinceMs, details: JSON.stringify({ reason }) },
        timeMs,
      );
  }

  fire(object: number, effects: Effects<Saved>): void {
    const [[fixMs, x, y], visits] = [this.subject.positions.of(object), this.visits.of(object)];
    const timeMs = this.nextDwellMs(visits);
    const due = visits.filter((visit) => this.nextDwellMs([visit]) === timeMs);
    effects.willChange(object, this.save(object));
    for (const { feature, sinceMs } of due.sort((a, b) => (a.feature < b.feature ? -1 : 1)))
      if (this.isWatched(feature))
        effects.emit(object, { type: "dwell", feature, timeMs, x, y, sinceMs, details: "" }, fixMs);
    this.visits.set(
      object,
      visits.map((visit) => (due.includes(visit) ? { ...visit, dwelt: true } : visit)),
    );
    this.setTimer(object, this.timers?.clockOf(object));
  }

  erase(object: number, { fromMs, toMsExclusive }: Window): boolean {
    const [visits, clock] = [this.visits.of(object), this.timers?.clockOf(object)];
    const isErased = ({ sinceMs }: OpenVisit): boolean => sinceMs >= fromMs && sinceMs < toMsExclusive;
    if (!visits.some(isErased)) return false;
    this.visits.set(
      object,
      visits.map((visit) => (isErased(visit) ? { ...visit, dwelt: true, erased: true } : visit)),
    );
    this.settledSets[object] = UNSETTLED;
    if (clock) this.setTimer(object, clock);
    return true;
  }

  /** A visit that began on the step to an erased fix has lost its enter too. */
  rewind(object: number): void {
    this.erase(object, { fromMs: this.subject.positions.of(object)[0] + 1, toMsExclusive: Infinity });
    this.restore(object, this.visits.of(object));
  }

  objects(): Iterable<number> {
    return this.timers?.objects() ?? this.visits.objects();
  }

  save(object: number): Saved | undefined {
    const visits = this.visits.of(object);
    const clock = this.timers?.clockOf(object);
    if (clock) return { visits, clock, seenMs: this.subject.positions.of(object)[0] };
    return visits.length > 0 ? visits : undefined;
  }

  restore(object: number, saved: Saved = NO_VISITS): void {
    this.visits.set(object, "visits" in saved ? saved.visits : saved);
    this.settledSets[object] = UNSETTLED;
    if (!this.timers) return;
    if (saved === NO_VISITS) this.timers.clear(object);
    // A shard saves an object that waits for no dwell only at its events, so its clock may be out of date.
    else this.setTimer(object, "clock" in saved && this.isCurrent(object, saved) ? saved.clock : undefined);
  }

  /** A visit outlasts its feature, or an update that takes that out, until the object's next fix. */
  private isWatched(feature: string): boolean {
    const { layer, features } = this.definition;
    return (
      this.subject.surroundings.fences(layer).numberOf(feature) !== undefined && (features?.includes(feature) ?? true)
    );
  }

  private isCurrent(object: number, { visits, seenMs }: Extract<Saved, { seenMs: number }>): boolean {
    return visits.some(({ dwelt }) => !dwelt) || seenMs === this.subject.positions.of(object)[0];
  }

  /** NaN if no visit waits for its dwell. */
  private nextDwellMs(visits: readonly OpenVisit[]): number {
    const sinceMs = visits.reduce((least, visit) => (visit.dwelt ? least : Math.min(least, visit.sinceMs)), Infinity);
    return sinceMs < Infinity ? sinceMs + (this.definition.dwell ?? Number.NaN) : Number.NaN;
  }

  /** Without a clock, the object's starts now. */
  private setTimer(object: number, clock: ObjectClock | undefined): void {
    const targetMs = this.nextDwellMs(this.visits.of(object));
    const { fixMs, arrivedMs } = clock ?? {
      fixMs: this.subject.positions.of(object)[0],
      arrivedMs: this.subject.uptimeMs(),
    };
    this.timers?.set(object, fixMs, arrivedMs, targetMs);
  }

  /** Sets an object's clock by a fix. A copy made by `setProps` has no time to set it by. */
  private wind(object: number, fixMs: number | undefined, effects: Effects<Saved>): void {
    const before = this.timers?.clockOf(object);
    if (!this.timers?.isWaiting(object) && Number.isNaN(this.nextDwellMs(this.visits.of(object)))) return;
    effects.willChange(object, this.save(object));
    this.setTimer(object, fixMs === undefined ? before : { fixMs, arrivedMs: this.subject.uptimeMs() });
  }

  /** An object that waits for no dwell needs its clock too, since `setProps` can begin a visit and is no sign of life. */
  private setIdleClocks(timers: Timers, { count, object, row, batch }: Moves, { staging }: Effects<Saved>): void {
    const [uptimeMs, before] = [this.subject.uptimeMs(), new Float64Array(3 * count)];
    let end = 0;
    staging.onUndo(() => {
      for (end -= 3; end >= 0; end -= 3) timers.set(before[end], before[end + 1], before[end + 2], Number.NaN);
    });
    for (let move = 0; move < count; move++) {
      if (timers.isWaiting(object[move])) continue;
      if (Number.isNaN(timers.fixMsOf(object[move]))) staging.spend(TIMER_BYTES);
      before[end++] = object[move];
      before[end++] = timers.fixMsOf(object[move]);
      before[end++] = timers.arrivedMsOf(object[move]);
      timers.set(object[move], batch.time[row[move]], uptimeMs, Number.NaN);
    }
  }

  private beginGrid(fences: Fences, { staging }: Effects<Saved>): StepEvents {
    const wantedBytes = this.definition.features ? fences.span : 0;
    staging.spend(Math.max(0, wantedBytes - this.wantedBytes));
    const steps = new StepEvents(this.definition, fences);
    this.steps = new WeakMap([[fences.live, steps]]);
    this.buffers = steps.gate?.buffers;
    this.wantedBytes = wantedBytes;
    this.settledSets.fill(UNSETTLED);
    return steps;
  }

  /** A column as long as the fleet would cost a watch of a few objects far more than it saves. */
  private settledSetsFor({ object, count }: Moves, { staging }: Effects<Saved>): Int32Array {
    const before = this.settledSets;
    let span = 0;
    if (!this.definition.ids) for (let move = 0; move < count; move++) span = Math.max(span, object[move] + 1);
    if (span <= before.length) return before;
    staging.spend(4 * Math.max(span - before.length, before.length));
    staging.onUndo(() => {
      this.settledSets = before.fill(UNSETTLED);
    });
    this.settledSets = withRoom(before, span, UNSETTLED);
    return this.settledSets;
  }

  private follow(object: number, steps: StepEvents, step: Step, cell: Cell, effects: Effects<Saved>): void {
    const { staging } = effects;
    const isListed = object < this.settledSets.length;
    // An object that is settled in the empty set has no visit, which spares most of them the look-up.
    const before = isListed && this.settledSets[object] === EMPTY ? NO_VISITS : this.visits.of(object);
    steps.run(step, cell, before, staging);
    if (steps.events.length > 0) {
      const { open } = steps;
      effects.willChange(object, this.timers ? this.save(object) : before.length > 0 ? before : undefined);
      staging.spend(
        VISIT_BYTES * Math.max(0, open.length - before.length),
        before.length > 0 ? SAVED_VISIT_BYTES * before.length : VISITOR_HEAP_BYTES,
      );
      this.visits.set(object, open);
      // A fix's values hold until the next.
      for (const event of steps.events) effects.emit(object, event, event.timeMs < step.toMs ? step.fromMs : step.toMs);
    }
    if (isListed) this.settledSets[object] = steps.settledSet;
  }
}

function locateMoves(live: LiveGrid, isLinear: boolean, moves: Moves, first: number, count: number): void {
  const { reader, locator } = live;
  const { batch } = moves;
  const { x, y, cells } = block;
  const table = isLinear ? undefined : live.tableFor(count);
  for (let i = 0; i < count; i++) {
    const row = moves.row[first + i];
    const epoch = reader.epochAt(batch.time[row]);
    x[i] = batch.lonE7[row];
    y[i] = batch.latE7[row];
    cells[i] = table ? table.cellAt(x[i], y[i]) : reader.topCellAt(epoch, x[i], y[i]);
    if (!isLinear) continue;
    x[count + i] = moves.fromLonE7[first + i];
    y[count + i] = moves.fromLatE7[first + i];
    cells[count + i] = reader.topCellAt(epoch, x[count + i], y[count + i]);
  }
  locator.locate(isLinear ? 2 * count : count, table?.shift ?? TOP_SHIFT);
}
