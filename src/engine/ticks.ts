import type { Settings } from "./settings.js";
import type { ChangeOf } from "./state/commands.js";
import type { State } from "./state/state.js";
import { Uptime } from "./uptime.js";

const LOOK_EVERY_MS = 100;
/** A crash sets the clocks back to the last record, so while timers wait one is logged at least this often. */
const RECORD_EVERY_MS = 60_000;
/** A moment's lag is usual on a busy stream, and is no reason to stop the clocks. */
const BEHIND_AFTER_MS = 1000;
export const TIMERS_PER_TICK = 10_000;
export const FIXES_PER_TICK = 20_000;

/** Brings time to a single server's watches, as records of the log, so that a replay fires the same timers. */
export class Ticks {
  uptime: Uptime;
  /** For each stream: whether it has fixes that have yet to be read, or may have. */
  readonly streams: (() => boolean)[] = [];
  private readonly state: State;
  private readonly settings: Settings;
  private readonly commit: (command: ChangeOf<"tick" | "observeDue">) => Promise<unknown>;
  private timer: NodeJS.Timeout | undefined;
  private caughtUpMs = -Infinity;
  private running: Promise<void> | undefined;

  constructor(
    state: State,
    settings: Settings,
    commit: (command: ChangeOf<"tick" | "observeDue">) => Promise<unknown>,
  ) {
    this.state = state;
    this.settings = settings;
    this.commit = commit;
    this.uptime = new Uptime(state.watches.runner.uptimeMs, settings.uptime);
  }

  /** The clock goes on from the last record. A replica's begins only at its promotion. */
  start(): void {
    this.uptime = new Uptime(this.state.watches.runner.uptimeMs, this.settings.uptime);
    this.timer = setInterval(() => void this.fireDue(), LOOK_EVERY_MS).unref();
  }

  /** A tick that a full disk refuses is made up for by the next. */
  fireDue(): Promise<void> {
    const { runner } = this.state.watches;
    const run = async (): Promise<void> => {
      const { now } = this.settings;
      // Only what is due by now, or a steady stream would keep the timers from their turn.
      for (const nowMs = now(); runner.reordering.isAnyDue(nowMs); )
        await this.commit({ kind: "observeDue", uptimeMs: this.uptime.now(), nowMs, most: FIXES_PER_TICK });
      if (!this.streams.some((isBehind) => isBehind())) this.caughtUpMs = performance.now();
      this.uptime.isHeld = performance.now() - this.caughtUpMs > BEHIND_AFTER_MS;
      const [isTimed, uptimeMs] = [runner.hasTimers, this.uptime.now()];
      if (isTimed && uptimeMs - runner.uptimeMs >= RECORD_EVERY_MS) await this.tick(0);
      while (isTimed && runner.isAnyDue(uptimeMs)) await this.tick(TIMERS_PER_TICK);
    };
    this.running ??= run()
      .catch(() => {})
      .finally(() => {
        this.running = undefined;
      });
    return this.running;
  }

  /** Queues a last record of the clock. */
  stop(): void {
    clearInterval(this.timer);
    if (this.timer && this.state.watches.runner.hasTimers) this.tick(0).catch(() => {});
  }

  private tick(most: number): Promise<unknown> {
    return this.commit({ kind: "tick", uptimeMs: this.uptime.now(), nowMs: this.settings.now(), most });
  }
}
