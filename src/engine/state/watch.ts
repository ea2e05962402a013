import { withRoom } from "../../indexes/arrays.js";
import type { Dictionary } from "../../indexes/dictionary.js";
import type { Step } from "../../indexes/polygons/trace.js";
import { UNSETTLED } from "../../indexes/polygons/tracker.js";
import type { FixBatch } from "../../indexes/trajectories/columns.js";
import type { Latest, Moves } from "../../indexes/trajectories/store.js";
import { eventTypes, type WatchDefinition } from "../../protocol/watches.js";
import { type EventLog, EXPIRED, type NewEvent } from "./events.js";
import type { Layer } from "./layer.js";
import { LEAVE, type OpenVisit, StepEvents } from "./step-events.js";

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

/** Follows a fleet against a layer, and logs the events. */
export class Watch {
  readonly definition: WatchDefinition;
  readonly log: EventLog;
  /** By object number. */
  private readonly open = new Map<number, readonly OpenVisit[]>();
  /** By object number: while its fixes fall in this set of the grid, there is nothing to do. */
  private settledSets = new Int32Array(0);
  private steps: StepEvents | undefined;
  private readonly wantedIds: Set<string> | undefined;
  private readonly wantedTypes: boolean[];

  constructor(definition: WatchDefinition, log: EventLog, stored?: StoredVisits) {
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
      this.open.set(stored.object[row], [...(this.open.get(stored.object[row]) ?? []), visit]);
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
    const { steps, settledSets } = this;
    const { grid, maxGapMs } = steps;
    for (let move = 0; move < moves.count; move++) {
      const row = moves.row[move];
      const object = moves.object[move];
      const toMs = batch.time[row];
      const toX = batch.lonE7[row];
      const toY = batch.latE7[row];
      const fromMs = moves.fromMs[move];
      const fromX = moves.fromLonE7[move];
      const fromY = moves.fromLatE7[move];
      const epoch = grid.epochAt(toMs);
      const cell = grid.cellAt(epoch, toX, toY);
      if (cell === settledSets[object]) {
        const staysInCell = ((fromX ^ toX) | (fromY ^ toY)) >> grid.shift === 0 && grid.epochAt(fromMs) === epoch;
        if (staysInCell || toMs - fromMs > maxGapMs) continue;
      }
      if (this.wantedIds?.has(batch.ids[row]) === false) continue;
      const step: Step = { fromMs, fromX, fromY, toMs, toX, toY };
      steps.run(step, cell, this.open.get(object) ?? NO_VISITS);
      settledSets[object] = steps.settledSet;
      if (steps.events.length === 0) continue;
      if (steps.open.length > 0) this.open.set(object, steps.open);
      else this.open.delete(object);
      for (const event of steps.events) this.publish(objects.idOf(object) as string, event, nowMs);
    }
  }

  /** Closes the visits of an object whose last fix has expired. */
  expire(object: number, id: string, latest: Latest, nowMs: number): void {
    const place = { timeMs: latest.timeMs[object], x: latest.lonE7[object], y: latest.latE7[object] };
    for (const { feature, sinceMs } of (this.open.get(object) ?? NO_VISITS).toSorted((a, b) =>
      a.feature < b.feature ? -1 : 1,
    )) {
      this.publish(id, { flags: LEAVE | EXPIRED, feature, sinceMs, ...place }, nowMs);
    }
    this.forget(object);
  }

  forget(object: number): void {
    this.open.delete(object);
    this.settledSets[object] = UNSETTLED;
  }

  forgetAll(): void {
    this.open.clear();
    this.settledSets = new Int32Array(0);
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
    if (this.wantedTypes[event.flags & 3]) this.log.append(id, event, nowMs);
  }
}
