/** A longer gap between two readings is a suspended process or machine, which hears no fixes. */
const LONGEST_STEP_MS = 2000;

/** The clock that objects' clocks run with. It stands still while fixes cannot reach the watches. */
export class Uptime {
  isHeld = false;
  private ms: number;
  private readonly read: (() => number) | undefined;
  private lastMs: number;

  /** It must be read every second or so. A test's own `read` may leap. */
  constructor(fromMs: number, read?: () => number) {
    this.ms = fromMs;
    this.read = read;
    this.lastMs = read?.() ?? performance.now();
  }

  now(): number {
    const nowMs = this.read?.() ?? performance.now();
    if (!this.isHeld) this.ms += Math.min(nowMs - this.lastMs, this.read ? Infinity : LONGEST_STEP_MS);
    this.lastMs = nowMs;
    return Math.floor(this.ms);
  }
}
