import type { PeriodUnit } from "../../protocol/group-keys.js";
import type { Zone } from "../../protocol/time.js";
import { DAY_MS } from "../../protocol/time.js";
import { offsetsOf, zoneNamed } from "../../protocol/zones.js";

export interface Period {
  startMs: number;
  /** The start of the next. */
  endMs: number;
}

const HOUR_MS = 3_600_000;
/** The epoch was a Thursday. */
const FIRST_MONDAY_MS = 4 * DAY_MS;

const floorTo = (ms: number, step: number): number => Math.floor(ms / step) * step;

/** The wall-clock start of the period that is so many after the one that holds a wall-clock time. */
function wallStartOf(unit: Exclude<PeriodUnit, "hour">, wallMs: number, later: number): number {
  if (unit === "day") return floorTo(wallMs, DAY_MS) + later * DAY_MS;
  if (unit === "week") return floorTo(wallMs - FIRST_MONDAY_MS, 7 * DAY_MS) + FIRST_MONDAY_MS + later * 7 * DAY_MS;
  const date = new Date(floorTo(wallMs, DAY_MS));
  return date.setUTCMonth(date.getUTCMonth() + later, 1);
}

/** The hours, days, weeks or months of a zone. They follow each other without gap or overlap, whatever its clocks do. */
export class Calendar {
  private readonly unit: PeriodUnit;
  private readonly offsetAt: (timeMs: number) => number;
  private readonly zone: Zone;
  /** By hour since the epoch: the last period that was found for a time in it. */
  private readonly known = new Map<number, Period>();

  constructor(unit: PeriodUnit, timezone: string = "UTC") {
    this.unit = unit;
    this.offsetAt = offsetsOf(timezone);
    this.zone = zoneNamed(timezone);
  }

  periodOf(timeMs: number): Period {
    const hour = Math.floor(timeMs / HOUR_MS);
    const known = this.known.get(hour);
    if (known && known.startMs <= timeMs && timeMs < known.endMs) return known;
    const period = this.unit === "hour" ? this.hourOf(timeMs) : this.longerOf(this.unit, timeMs);
    this.known.set(hour, period);
    return period;
  }

  /** An hour that the clocks show twice is two periods, and a change of the clocks ends one. */
  private hourOf(timeMs: number): Period {
    const offsetMs = this.offsetAt(timeMs);
    const startMs = floorTo(timeMs + offsetMs, HOUR_MS) - offsetMs;
    return {
      startMs: this.furthestAlike(timeMs, startMs),
      endMs: this.furthestAlike(timeMs, startMs + HOUR_MS - 1) + 1,
    };
  }

  /** The instant nearest to `limitMs` that has the same offset as `timeMs`. */
  private furthestAlike(timeMs: number, limitMs: number): number {
    const offsetMs = this.offsetAt(timeMs);
    if (this.offsetAt(limitMs) === offsetMs) return limitMs;
    let [alike, other] = [timeMs, limitMs];
    while (Math.abs(alike - other) > 1) {
      const middle = Math.floor((alike + other) / 2);
      if (this.offsetAt(middle) === offsetMs) alike = middle;
      else other = middle;
    }
    return alike;
  }

  private longerOf(unit: Exclude<PeriodUnit, "hour">, timeMs: number): Period {
    const wallMs = timeMs + this.offsetAt(timeMs);
    const startOf = (later: number): number => this.zone(wallStartOf(unit, wallMs, later));
    // Clocks that go back over midnight show a date again after the next has begun.
    const later = startOf(1) <= timeMs ? 1 : startOf(0) > timeMs ? -1 : 0;
    return { startMs: startOf(later), endMs: startOf(later + 1) };
  }
}
