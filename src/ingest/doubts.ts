// What only the fixes of a file together can show to have been misread.
import { distanceM } from "../geometry/sphere.js";
import { type FixBatch, fieldReader, fieldsOf, NO_SPEED } from "../indexes/trajectories/columns.js";
import { show } from "../protocol/errors.js";
import { fieldNames, plainName } from "../protocol/field-names.js";
import { type SpeedUnit, speedUnits, unitSpeeds } from "../protocol/speeds.js";

const SAMPLE_FIXES = 20_000;
const MOST_IDS = 1_000_000;
/** Over longer steps a vehicle turns and stops too much, and at lower speeds the noise of its positions counts. */
const [LONGEST_STEP_MS, LEAST_SPEED] = [180_000, 1];
/** A path is longer than the straight lines between its fixes, so speeds that are right seem a little high. */
const [LEAST_FIT, MOST_FIT] = [0.92, 1.25];

/** A prop that is named like an id, whose values recur, and seldom twice at one time. */
function likelyId(batch: FixBatch): string | undefined {
  const rank = (name: string): number => {
    const known = fieldNames.id.indexOf(plainName(name));
    return known >= 0 ? known : /(id|name|plate|ident|identifier)$/i.test(name) ? fieldNames.id.length : -1;
  };
  const rows = Array.from({ length: Math.min(batch.count, SAMPLE_FIXES) }, (_, row) => row);
  const makesTracks = (name: string): boolean => {
    const read = fieldReader(batch, name) as NonNullable<ReturnType<typeof fieldReader>>;
    const [values, fixes] = [new Set(rows.map(read)), new Set(rows.map((row) => `${batch.time[row]} ${read(row)}`))];
    return values.size <= rows.length / 2 && fixes.size >= 0.9 * rows.length && !values.has(undefined);
  };
  const names = fieldsOf(batch).filter((name) => rank(name) >= 0);
  return names.sort((a, b) => rank(a) - rank(b)).find(makesTracks);
}

export class Doubts {
  /** Unset once some object has two fixes. */
  private ids: Set<string> | undefined = new Set();
  private otherId: string | undefined;
  private sampled = 0;
  private steps = 0;
  private reportedM = 0;
  private movedM = 0;

  see(batch: FixBatch): void {
    if (this.ids?.size === 0 && batch.count > 1) this.otherId = likelyId(batch);
    for (let row = 0; this.ids && this.otherId && row < batch.count && this.ids.size < MOST_IDS; row++)
      if (this.ids.size === this.ids.add(batch.ids[row]).size) this.ids = undefined;
    if (batch.count > 1 && !this.otherId) this.ids = undefined;
    if (batch.speed && this.sampled < 5 * SAMPLE_FIXES) this.compareSpeeds(batch, batch.speed);
  }

  /** `given` is the unit that the speeds were said to be in. */
  warnings(columns: Record<string, string> | undefined, given: SpeedUnit = "m/s"): string[] {
    const warnings: string[] = [];
    if (this.ids && this.otherId && columns?.id !== "@row")
      warnings.push(
        `every object has only one fix, so ${show(columns?.id ?? "id")} may be a row number; if ${show(this.otherId)} is the object, pass --columns id:${this.otherId}`,
      );
    const misfit = (unit: SpeedUnit): number => (this.reportedM / unitSpeeds[given]) * (unitSpeeds[unit] / this.movedM);
    const fitting = speedUnits.filter((unit) => misfit(unit) > LEAST_FIT && misfit(unit) < MOST_FIT);
    if (this.steps > 1 && fitting.length > 0 && !fitting.includes(given))
      warnings.push(
        `the speeds are ${(this.reportedM / this.movedM).toFixed(2)} times what the positions show; if they are not in ${given}, pass ` +
          fitting.map((unit) => `--speed-unit ${unit}`).join(" or "),
      );
    return warnings;
  }

  private compareSpeeds({ ids, time, lonE7, latE7, count }: FixBatch, speed: Int32Array): void {
    const rows = Array.from({ length: Math.min(count, SAMPLE_FIXES) }, (_, row) => row).sort(
      (a, b) => time[a] - time[b],
    );
    const last = new Map<string, number>();
    this.sampled += rows.length;
    for (const row of rows) {
      const before = last.get(ids[row]);
      last.set(ids[row], row);
      if (before === undefined || speed[before] === NO_SPEED || speed[row] === NO_SPEED) continue;
      const seconds = (time[row] - time[before]) / 1000;
      const movedM = distanceM(lonE7[before], latE7[before], lonE7[row], latE7[row]);
      const reportedM = ((speed[before] + speed[row]) / 200) * seconds;
      // A wild position would outweigh many good ones.
      if (seconds > LONGEST_STEP_MS / 1000 || movedM <= LEAST_SPEED * seconds || movedM > 10 * reportedM) continue;
      this.steps++;
      this.reportedM += reportedM;
      this.movedM += movedM;
    }
  }
}
