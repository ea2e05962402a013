import { Carrier, patchedCopy } from "../../engine/state/amend.js";
import type { State } from "../../engine/state/state.js";
import type { Staging } from "../../indexes/staging.js";
import type { Segment } from "./segments.js";

/** Makes the fixes of `setProps`, and fills in carried props, in the segments of one step. None has been stored yet. */
export function amend(state: State, segments: Segment[], staging: Staging): void {
  const carriers = new Map(
    segments.flatMap(({ fleet, carry }) => (carry.length > 0 ? [[fleet, new Carrier("arrival")]] : [])),
  );
  for (const { fleet, write, patch, carry } of segments) {
    const store = state.fleets.get(fleet);
    // The object may have been erased since.
    if (patch && store?.ids.numberOf(patch.id) !== undefined)
      write.batch = patchedCopy(fleet, store, patch.id, patch.props);
    write.batch = carriers.get(fleet)?.fill(write.batch, carry, store, staging) ?? write.batch;
  }
}
