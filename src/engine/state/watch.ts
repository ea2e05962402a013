import { withRoom } from "../../indexes/arrays.js";
import type { Dictionary } from "../../indexes/dictionary.js";
import { type Cell, EMPTY } from "../../indexes/polygons/arena.js";
import { BLOCK_POINTS, block, staysInSet } from "../../indexes/polygons/locator.js";
import { TOP_SHIFT } from "../../indexes/polygons/reader.js";
import type { Step } from "../../indexes/polygons/trace.js";
import { UNSETTLED } from "../../indexes/polygons/tracker.js";
import type { FixBatch } from "../../indexes/trajectories/columns.js";
import type { Latest, Moves } from "../../indexes/trajectories/store.js";
import { eventTypes, type WatchDefinition } from "../../protocol/watches.js";
import { type EventLog, EXPIRED, LEAVE, type NewEvent, TYPE_MASK } from "./events.js";
import type { Layer } from "./layer.js";
import { type OpenVisit, StepEvents } from "./step-events.js";

/** The open visits of a watch, a row each, as snapshots hold them. */
export interface StoredVisits {
  object: Uint32Array;
  sinceMs: Float64Array;
  /** 1 if the enter was initial, plus 2 if the dwell has been announced. */
  flags: Uint8Array;
  features: string[];
}

const NO_VISITS: readonly OpenVisit[] = [];
const OPEN_OBJECT_BYTES = 200;

export type EventSink = Pick<EventLog, "append" | "bytes">;

/** Follows a fleet against a layer, and logs the events. */
export class Watch<Log extends EventSink = EventLog> {
  readonly definition: WatchDefinition;
  readonly log: Log;
  /** Hears of each object whose open visits have changed. */
  onChange: ((object: number, open: readonly OpenVisit[]) => void) | undefined;
  /** By object number. */
  private readonly open = new Map<number, readonly OpenVisit[]>();
  /** By object number: while its fixes fall in this set of the grid, there is nothing to do. */
  private settledSets = new Int32Array(0);
  private steps: StepEvents | undefined;
  private readonly wantedIds: Set<string> | undefined;
  private readonly wantedTypes: boolean[];

  constructor(definition: WatchDefinition, log: Log, stored?: StoredVisits) {
    this.definition = definition;
    this.log = log;
    this.wantedIds = definition.ids && new Set(definition.ids);
    this.wantedTypes = eventTypes.map((type) => definition.events.includes(type));
    stored?.features.forEach((feature, row) => {
      const visit = {
        feature,
        sinceMs: stored.sinceMs[row],
        initial: (stored.flags[row] & 1) !== 0,
        dwelt: (stored.flags[row] & 2) !== 0,
      };
      this.restore(stored.object[row], [...this.visitsOf(stored.object[row]), visit]);
    });
  }

  get bytes(): number {
    return this.log.bytes + this.open.size * OPEN_OBJECT_BYTES + this.settledSets.byteLength;
  }

  observe(batch: FixBatch, moves: Moves, objects: Dictionary, layer: Layer, nowMs: number): void {
    if (this.steps?.grid.snapshot !== layer.grid.snapshot()) {
      this.steps = new StepEvents(this.definition, layer);
      this.settledSets.fill(UNSETTLED);
    }
    this.settledSets = withRoom(this.settledSets, objects.span, UNSETTLED);
    const { steps } = this;
    // Under the linear rule each move takes two points: where it ends, and after all those, where it began.
    const blockMoves = BLOCK_POINTS / 2;
    for (let first = 0; first < moves.count; first += blockMoves) {
      const count = Math.min(blockMoves, moves.count - first);
      locateMoves(steps, batch, moves, first, count);
      for (let i = 0; i < count; i++) {
        const move = first + i;
        const cell = block.cells[i];
        const toMs = batch.time[moves.row[move]];
        if (cell === this.settledSets[moves.object[move]]) {
          const fromMs = moves.fromMs[move];
          if (toMs - fromMs > steps.maxGapMs) continue;
          if (staysInSet(count + i, i) && steps.grid.epochAt(fromMs) === steps.grid.epochAt(toMs)) continue;
        }
        const id = batch.ids[moves.row[move]];
        if (this.wantedIds?.has(id) === false) continue;
        const step: Step = {
          fromMs: moves.fromMs[move],
          fromX: moves.fromLonE7[move],
          fromY: moves.fromLatE7[move],
          toMs,
          toX: block.x[i],
          toY: block.y[i],
        };
        this.follow(moves.object[move], steps, step, cell);
        for (const event of steps.events) this.publish(objects.idOf(moves.object[move]) as string, event, nowMs);
      }
    }
  }

  private follow(object: number, steps: StepEvents, step: Step, cell: Cell): void {
    // An object that is settled in the empty set has no visit, which spares most of them the look-up.
    steps.run(step, cell, (this.settledSets[object] !== EMPTY && this.open.get(object)) || NO_VISITS);
    this.settledSets[object] = steps.settledSet;
    if (steps.events.length > 0) this.setVisits(object, steps.open);
  }

  restore(object: number, visits: readonly OpenVisit[]): void {
    this.open.set(object, visits);
  }

  private visitsOf(object: number): readonly OpenVisit[] {
    return this.open.get(object) ?? NO_VISITS;
  }

  private setVisits(object: number, visits: readonly OpenVisit[]): void {
    if (visits.length > 0) this.open.set(object, visits);
    else if (!this.open.delete(object)) return;
    this.onChange?.(object, visits);
  }

  /** Closes the visits of an object whose last fix has expired. */
  expire(object: number, id: string, latest: Latest, nowMs: number): void {
    const place = { timeMs: latest.timeMs[object], x: latest.lonE7[object], y: latest.latE7[object] };
    for (const { feature, sinceMs } of this.visitsOf(object).toSorted((a, b) => (a.feature < b.feature ? -1 : 1))) {
      this.publish(id, { flags: LEAVE | EXPIRED, feature, sinceMs, ...place }, nowMs);
    }
    this.forget(object);
  }

  forget(object: number): void {
    this.setVisits(object, NO_VISITS);
    this.settledSets[object] = UNSETTLED;
  }

  captureVisits(): StoredVisits {
    const rows = [...this.open].flatMap(([object, visits]) => visits.map((visit) => ({ object, visit })));
    return {
      object: Uint32Array.from(rows, ({ object }) => object),
      sinceMs: Float64Array.from(rows, ({ visit }) => visit.sinceMs),
      flags: Uint8Array.from(rows, ({ visit }) => Number(visit.initial) + 2 * Number(visit.dwelt)),
      features: rows.map(({ visit }) => visit.feature),
    };
  }

  private publish(id: string, event: NewEvent, nowMs: number): void {
    if (this.wantedTypes[event.flags & TYPE_MASK]) this.log.append(id, event, nowMs);
  }
}

function locateMoves(steps: StepEvents, batch: FixBatch, moves: Moves, first: number, count: number): void {
  const { grid, locator, maxGapMs } = steps;
  const { x, y, cells } = block;
  const table = steps.tableFor(count);
  for (let i = 0; i < count; i++) {
    const row = moves.row[first + i];
    const epoch = grid.epochAt(batch.time[row]);
    x[i] = batch.lonE7[row];
    y[i] = batch.latE7[row];
    cells[i] = table ? table.cellAt(x[i], y[i]) : grid.topCellAt(epoch, x[i], y[i]);
    if (maxGapMs < 0) continue;
    x[count + i] = moves.fromLonE7[first + i];
    y[count + i] = moves.fromLatE7[first + i];
    cells[count + i] = grid.topCellAt(epoch, x[count + i], y[count + i]);
  }
  locator.locate(maxGapMs < 0 ? count : 2 * count, table?.shift ?? TOP_SHIFT);
}
