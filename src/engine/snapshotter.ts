import { messageOf } from "../protocol/errors.js";
import { SyncFailure } from "../storage/files.js";
import type { Capture, Journal } from "../storage/journal.js";
import type { Committer } from "./committer.js";
import type { Compactor } from "./compactor.js";
import type { Settings } from "./settings.js";
import { captureState } from "./state/capture.js";
import type { State } from "./state/state.js";

interface SnapshotterParts {
  state: State;
  journal: Journal | undefined;
  committer: Committer;
  compactor: Compactor;
  settings: Settings;
  onFatal(error: unknown): void;
}

/** Says when a snapshot is due, and writes one at a time. Erased objects are purged first, so that no copy has them. */
export class Snapshotter {
  lastMs: number;
  /** The snapshot under way. */
  writing: Promise<void> | undefined;
  private readonly parts: SnapshotterParts;
  /** After a failure, when to try again. */
  private notBeforeMs = 0;

  constructor(parts: SnapshotterParts) {
    this.parts = parts;
    this.lastMs = parts.settings.now();
  }

  get isDueBySize(): boolean {
    const { journal, settings } = this.parts;
    return (journal?.logBytes ?? 0) > settings.snapshotLogBytes && settings.now() >= this.notBeforeMs;
  }

  get isDueByAge(): boolean {
    const { journal, settings } = this.parts;
    const nowMs = settings.now();
    if (nowMs - this.lastMs < settings.snapshotEveryMs || nowMs < this.notBeforeMs) return false;
    return (journal?.logBytes ?? 0) > 0 || this.holdsErased();
  }

  async capture(): Promise<Capture> {
    await this.purge();
    return captureState(this.parts.state);
  }

  write(): Promise<void> {
    this.writing ??= this.writeNow().finally(() => {
      this.writing = undefined;
    });
    return this.writing;
  }

  private holdsErased(): boolean {
    return [...this.parts.state.fleets.values()].some((store) => store.erased.size > 0);
  }

  private async purge(): Promise<void> {
    if (this.holdsErased()) await this.parts.compactor.compact("purge");
  }

  private async writeNow(): Promise<void> {
    const { state, journal, committer, settings, onFatal } = this.parts;
    if (!journal) return;
    try {
      await this.purge();
      // Kafka keeps a cluster's layers, watches and events.
      const kept = settings.isClusterNode ? { ...state, layers: new Map(), watches: new Map() } : state;
      const [number, capture] = await committer.between(
        async () => [await journal.rotate(), captureState(kept)] as const,
      );
      await journal.writeSnapshot(number, capture);
      this.lastMs = settings.now();
    } catch (error) {
      this.notBeforeMs = settings.now() + settings.snapshotEveryMs;
      if (error instanceof SyncFailure) onFatal(error);
      else settings.logger.error({ cause: messageOf(error) }, "a snapshot failed; the log still holds everything");
    }
  }
}
