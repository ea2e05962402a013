import type { WatchDefinition } from "../protocol/watches.js";
import type { Detector, Effects, Position, Subject } from "./detector.js";
import type { Moves } from "./moves.js";
import { type ObjectClock, TIMER_BYTES, TIMER_HEAP_BYTES, Timers } from "./timers.js";

/** `fixMs` is of the last sign of life, and `seenMs` of the newest fix, which may be a copy made by `setProps`. */
interface Saved extends ObjectClock {
  seenMs: number;
  isSilent: boolean;
}

const SILENT_HEAP_BYTES = 40;

/** Tells of objects that stop reporting, and of their return. */
export class SilenceDetector implements Detector<Saved> {
  readonly timers = new Timers();
  private readonly silenceMs: number;
  private readonly subject: Subject;
  private readonly silent = new Set<number>();

  constructor({ silence = 0 }: WatchDefinition, subject: Subject) {
    this.silenceMs = silence;
    this.subject = subject;
  }

  get heapBytes(): number {
    return this.timers.heapBytes + this.silent.size * SILENT_HEAP_BYTES;
  }

  get bytes(): number {
    return this.timers.bytes + this.silent.size * SILENT_HEAP_BYTES;
  }

  /** When its fix arrived is not known, so its clock starts now. That can only make the event later. */
  adopt(object: number): void {
    this.arm(object, this.subject.positions.of(object)[0], this.subject.uptimeMs());
  }

  /** A silence that has been announced keeps its `since`. */
  rewind(object: number): void {
    if (!this.silent.has(object)) this.adopt(object);
  }

  observe(moves: Moves, effects: Effects<Saved>): void {
    const { timers, silent, silenceMs } = this;
    const { batch, count } = moves;
    if (batch.isCopy) return;
    const [uptimeMs, before] = [this.subject.uptimeMs(), new Float64Array(2 * count)];
    let done = 0;
    effects.staging.onUndo(() => {
      while (done-- > 0) this.arm(moves.object[done], before[2 * done], before[2 * done + 1]);
    });
    for (let move = 0; move < count; done = ++move) {
      const object = moves.object[move];
      const row = moves.row[move];
      const sinceMs = timers.fixMsOf(object);
      before[2 * move] = sinceMs;
      before[2 * move + 1] = timers.arrivedMsOf(object);
      const isSilent = silent.size > 0 && silent.has(object);
      if (Number.isNaN(sinceMs)) effects.staging.spend(TIMER_BYTES, TIMER_HEAP_BYTES);
      else if (isSilent || batch.time[row] - sinceMs > silenceMs) {
        effects.willChange(object, this.save(object));
        if (!isSilent)
          this.announce(object, [moves.fromMs[move], moves.fromLonE7[move], moves.fromLatE7[move]], effects);
        const [timeMs, x, y] = [batch.time[row], batch.lonE7[row], batch.latE7[row]];
        effects.emit(object, { type: "resume", feature: "", timeMs, x, y, sinceMs, details: "" }, timeMs);
        silent.delete(object);
      }
      timers.set(object, batch.time[row], uptimeMs, batch.time[row] + silenceMs + 1);
    }
  }

  fire(object: number, effects: Effects<Saved>): void {
    effects.willChange(object, this.save(object));
    this.announce(object, this.subject.positions.of(object), effects);
    this.silent.add(object);
  }

  objects(): Iterable<number> {
    return this.timers.objects();
  }

  save(object: number): Saved | undefined {
    const clock = this.timers.clockOf(object);
    return clock && { ...clock, seenMs: this.subject.positions.of(object)[0], isSilent: this.silent.has(object) };
  }

  restore(object: number, saved: Saved | undefined): void {
    if (saved?.isSilent) this.silent.add(object);
    else this.silent.delete(object);
    if (!saved) this.timers.clear(object);
    // A shard saves an object only at its events. Its clock is out of date if fixes have come since.
    else if (saved.isSilent || saved.seenMs === this.subject.positions.of(object)[0])
      this.arm(object, saved.fixMs, saved.arrivedMs);
    else this.adopt(object);
  }

  private arm(object: number, fixMs: number, arrivedMs: number): void {
    this.timers.set(object, fixMs, arrivedMs, this.silent.has(object) ? Number.NaN : fixMs + this.silenceMs + 1);
  }

  private announce(object: number, [newestMs, x, y]: Position, effects: Effects<Saved>): void {
    const sinceMs = this.timers.fixMsOf(object);
    effects.emit(
      object,
      { type: "silent", feature: "", timeMs: sinceMs + this.silenceMs, x, y, sinceMs, details: "" },
      newestMs,
    );
  }
}
