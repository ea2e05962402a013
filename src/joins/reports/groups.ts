// Sums of visits, trips or stays: by object, by a code that stands for the other keys, and by period.
import { ensureHeap } from "../../indexes/heap.js";
import { type PeriodUnit, periodIn } from "../../protocol/group-keys.js";
import type { Chunk } from "../context.js";
import { type Columns, RowBuffer } from "../task.js";
import type { Odometer } from "./odometer.js";
import { Calendar } from "./periods.js";

export interface Grouping {
  byObject: boolean;
  period: PeriodUnit | undefined;
  timezone: string | undefined;
}

export function groupingOf({ groupBy, timezone }: { groupBy?: readonly string[]; timezone?: string }): Grouping {
  return { byObject: groupBy?.includes("id") === true, period: periodIn(groupBy), timezone };
}

const sumTypes = {
  object: Uint32Array,
  code: Uint32Array,
  periodMs: Float64Array,
  /** The start of its first episode. */
  beganMs: Float64Array,
  episodes: Float64Array,
  objects: Uint32Array,
  durationMs: Float64Array,
  mm: Float64Array,
};
export type Sums = Columns<typeof sumTypes> & { count: number };
export type Group = Record<keyof typeof sumTypes, number>;

/** Adds up what one task finds, an object after another. */
export class Grouper {
  private readonly byObject: boolean;
  private readonly calendar: Calendar | undefined;
  private rows = new RowBuffer(sumTypes);
  /** By period and code. */
  private readonly rowOf = new Map<number, Map<number, number>>();
  private object = -1;

  constructor({ byObject, period, timezone }: Grouping) {
    this.byObject = byObject;
    this.calendar = period && new Calendar(period, timezone);
  }

  /** It counts in the period where it starts, and lasts and moves in all that it spans. */
  add(object: number, code: number, startMs: number, endMs: number, odometer: Odometer | undefined): void {
    if (object !== this.object && this.byObject) this.rowOf.clear();
    this.object = object;
    odometer?.begin(startMs, endMs);
    for (let fromMs = startMs, fromMm = 0; ; ) {
      const period = this.calendar?.periodOf(fromMs);
      const toMs = Math.min(endMs, period?.endMs ?? Infinity);
      const toMm = odometer?.mmAt(toMs) ?? 0;
      const row = this.rowFor(period?.startMs ?? 0, code);
      const { columns } = this.rows;
      columns.beganMs[row] = columns.objects[row] === 0 ? startMs : Math.min(startMs, columns.beganMs[row]);
      if (columns.objects[row] === 0 || columns.object[row] !== object) columns.objects[row]++;
      columns.object[row] = object;
      columns.episodes[row] += Number(fromMs === startMs);
      columns.durationMs[row] += toMs - fromMs;
      columns.mm[row] += toMm - fromMm;
      if (toMs === endMs) return;
      [fromMs, fromMm] = [toMs, toMm];
    }
  }

  /** In order of object, code and period. Begins afresh. */
  take(): Sums {
    const { count, ...columns } = this.rows.finish();
    const { object, code, periodMs } = columns;
    const order = object.map((_, row) => row);
    if (this.byObject) order.sort((a, b) => object[a] - object[b] || code[a] - code[b] || periodMs[a] - periodMs[b]);
    const sorted = Object.entries(columns).map(([name, column]) => [name, column.map((_, row) => column[order[row]])]);
    [this.rows, this.object] = [new RowBuffer(sumTypes), -1];
    this.rowOf.clear();
    return { ...Object.fromEntries(sorted), count };
  }

  private rowFor(periodMs: number, code: number): number {
    const byCode = this.rowOf.get(periodMs) ?? this.rowOf.set(periodMs, new Map()).get(periodMs);
    const known = byCode?.get(code);
    if (known !== undefined) return known;
    const row = this.rows.add();
    byCode?.set(code, row);
    this.rows.columns.code[row] = code;
    this.rows.columns.periodMs[row] = periodMs;
    return row;
  }
}

/** A group as an object, and its places in a table and a list. */
export const GROUP_BYTES = 240;

function groupAt({ object, code, periodMs, beganMs, episodes, objects, durationMs, mm }: Sums, i: number): Group {
  return {
    object: object[i],
    code: code[i],
    periodMs: periodMs[i],
    beganMs: beganMs[i],
    episodes: episodes[i],
    objects: objects[i],
    durationMs: durationMs[i],
    mm: mm[i],
  };
}

/** An object is in one task, so its groups are whole, and those of several objects add up. */
export async function* wholeGroups(
  parts: AsyncIterable<Sums>,
  { byObject }: Grouping,
  reserve: (bytes: number) => void,
  chunkOf: (count: number, groupOf: (index: number) => Group) => Chunk,
): AsyncGenerator<Chunk> {
  const totals = new Map<string, Group>();
  for await (const sums of parts) {
    if (byObject) {
      yield chunkOf(sums.count, (i) => groupAt(sums, i));
      continue;
    }
    const before = totals.size;
    for (let i = 0; i < sums.count; i++) {
      const key = `${sums.code[i]} ${sums.periodMs[i]}`;
      const total = totals.get(key);
      if (!total) totals.set(key, groupAt(sums, i));
      else {
        for (const sum of ["episodes", "objects", "durationMs", "mm"] as const) total[sum] += sums[sum][i];
        total.beganMs = Math.min(total.beganMs, sums.beganMs[i]);
      }
    }
    reserve((totals.size - before) * GROUP_BYTES);
    ensureHeap((totals.size - before) * GROUP_BYTES);
  }
  const groups = [...totals.values()].sort((a, b) => a.code - b.code || a.periodMs - b.periodMs);
  if (!byObject) yield chunkOf(groups.length, (i) => groups[i]);
}
