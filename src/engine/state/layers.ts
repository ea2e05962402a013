import type { Tally } from "../../indexes/footprint.js";
import type { Staging } from "../../indexes/staging.js";
import { show, WakelineError } from "../../protocol/errors.js";
import type { ChangeOf } from "./commands.js";
import { everywhere, Layer } from "./layer.js";
import { find } from "./names.js";
import type { Publish } from "./outcomes.js";
import { changesToEnd, changesToPut, loadFeatures, type VersionChange } from "./versions.js";

/** The layers of a database. Only `State` changes them. */
export class Layers {
  readonly published = new Map<string, Layer>();
  /** Those that only staged changes have made so far. */
  private readonly staged = new Map<string, Layer>();
  /** What a watch sees of a layer that does not exist. */
  private readonly noLayer = new Layer();
  private readonly tally: Tally;

  constructor(tally: Tally) {
    this.tally = tally;
  }

  get(name: string): Layer {
    return name === "" ? everywhere() : find(this.published, "layer", name);
  }

  asStaged(name: string): Layer {
    return name === "" ? everywhere() : (this.published.get(name) ?? this.staged.get(name) ?? this.noLayer);
  }

  add(name: string, layer: Layer): void {
    this.published.set(name, layer);
    this.tally.count(layer);
  }

  stageDrop(name: string): Publish {
    const layer = this.get(name);
    return () => this.published.delete(name) && this.tally.drop(layer);
  }

  /** What a command does to the versions of its layer. */
  versionChanges(command: ChangeOf<"putFeatures" | "endFeature" | "expireFeatures">): VersionChange[] {
    const layer = this.asStaged(command.layer);
    if (command.kind === "expireFeatures") return this.get(command.layer).endedBefore(command.cutoffMs, command.most);
    if (command.kind === "putFeatures") return changesToPut(layer, loadFeatures(command.features), command.replace);
    if (layer.numberOf(command.id) !== undefined) return changesToEnd(layer.versionsOf, command.id, command.atMs);
    this.get(command.layer);
    throw new WakelineError("not_found", `the layer ${show(command.layer)} has no feature ${show(command.id)}`);
  }

  stageVersions(name: string, changes: VersionChange[], staging: Staging): Publish {
    const { published, staged } = this;
    const isNew = this.asStaged(name) === this.noLayer;
    const layer = isNew ? new Layer() : this.asStaged(name);
    if (isNew) {
      staging.checkCount("layers", published.size + staged.size + 1, "the number of layers", "delete some");
      staging.spend(layer.bytes - layer.heapBytes, layer.heapBytes);
    }
    const publish = layer.stage(changes, staging);
    if (isNew) {
      staged.set(name, layer);
      staging.onUndo(() => staged.delete(name));
    }
    return () => {
      publish();
      staged.delete(name);
      this.add(name, layer);
    };
  }
}
