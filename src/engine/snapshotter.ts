import { inSteps } from "../indexes/steps.js";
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

const RETRY_FOR_ROOM_MS = 2000;

/** Says when a snapshot is due, and writes one at a time. What is erased or has expired is purged first. */
export class Snapshotter {
  lastMs: number;
  /** The snapshot under way. */
  writing: Promise<void> | undefined;
  private readonly parts: SnapshotterParts;
  /** After a failure, when to try again. */
  private notBeforeMs = 0;
  /** Whether data has been deleted on a full disk, where only a snapshot gives its room back. */
  private hasFreed = false;

  constructor(parts: SnapshotterParts) {
    this.parts = parts;
    this.lastMs = parts.settings.now();
  }

  get isDueBySize(): boolean {
    const { journal, settings } = this.parts;
    return (journal?.logBytes ?? 0) > settings.snapshotLogBytes && settings.now() >= this.notBeforeMs;
  }

  /** After a failure, this too waits, though not for as long. */
  get isDueForRoom(): boolean {
    const { settings } = this.parts;
    return this.hasFreed && settings.now() >= this.notBeforeMs - settings.snapshotEveryMs + RETRY_FOR_ROOM_MS;
  }

  noteFreed(): void {
    this.hasFreed ||= this.parts.journal?.isFull === true;
  }

  get isDueByAge(): boolean {
    const { journal, settings } = this.parts;
    const nowMs = settings.now();
    if (nowMs - this.lastMs < settings.snapshotEveryMs || nowMs < this.notBeforeMs) return false;
    return (journal?.logBytes ?? 0) > 0 || this.holdsErased();
  }

  async capture(): Promise<Capture> {
    const { state, committer } = this.parts;
    await this.prepare(true);
    return committer.between(async () => captureState(state));
  }

  /** A `replacement` takes the place of the state, in an engine that is closing. */
  write(replacement?: Capture): Promise<void> {
    this.writing ??= this.writeNow(replacement).finally(() => {
      this.writing = undefined;
    });
    return this.writing;
  }

  private holdsErased(): boolean {
    return [...this.parts.state.fleets.values()].some((store) => store.erased.size > 0);
  }

  /** What can be done while writes go on. */
  private async prepare(isThorough: boolean): Promise<void> {
    const { state, compactor, settings } = this.parts;
    for (const layer of settings.isClusterNode ? [] : [...state.layers.values()]) await inSteps(layer.pages.pack());
    await compactor.purge(settings.now(), isThorough);
  }

  private async writeNow(replacement: Capture | undefined): Promise<void> {
    const { state, journal, committer, settings, onFatal } = this.parts;
    if (!journal) return;
    try {
      this.hasFreed = false;
      if (!replacement) await this.prepare(false);
      const [number, capture] = await committer.between(
        async () => [await journal.beginLog(), replacement ?? captureState(state, settings.isClusterNode)] as const,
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
