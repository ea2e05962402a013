import { assemble, type Parcel } from "../../indexes/trajectories/assemble.js";
import { adopt, type Extracted, packExtract } from "../../indexes/trajectories/extracts.js";
import { TrajectoryStore } from "../../indexes/trajectories/store.js";

const SLICE_FIXES = 1 << 20;

/** The fixes of one side of a group, as they come in. Most are read once, and would not repay packing. */
export class Lot {
  readonly parcels: Parcel[] = [];
  private readonly extracts: Extracted[] = [];

  /** Packs the parcels so far. All that follow must be later. */
  pack(): void {
    this.extracts.push(...assemble(this.parcels.splice(0), SLICE_FIXES).map(packExtract));
  }

  /** Leaves the lot empty. */
  toStore(): TrajectoryStore {
    const store = new TrajectoryStore(SLICE_FIXES);
    adopt(store, [...this.extracts.splice(0), ...assemble(this.parcels.splice(0), SLICE_FIXES)]);
    return store;
  }
}
