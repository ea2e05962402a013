import { Amender, hasRules, patchedCopy } from "../../engine/state/amend.js";
import type { State } from "../../engine/state/state.js";
import type { Staging } from "../../indexes/staging.js";
import { withRefusals } from "../../ingest/screen.js";
import type { Segment } from "./segments.js";

/** Makes the fixes of `setProps`, and applies their fleets' rules, in the segments of one step. None has been stored yet. */
export function amend(state: State, segments: Segment[], staging: Staging): void {
  const amenders = new Map(
    segments.flatMap(({ fleet, rules }) => (hasRules(rules) ? [[fleet, new Amender("arrival")]] : [])),
  );
  for (const segment of segments) {
    const { fleet, write, patch, rules } = segment;
    const store = state.fleets.get(fleet);
    // The object may have been erased since.
    if (patch && store?.ids.numberOf(patch.id) !== undefined)
      write.batch = patchedCopy(fleet, store, patch.id, patch.props);
    const amended = amenders.get(fleet)?.amend(write.batch, rules, store, staging);
    if (amended) segment.write = { ...withRefusals(write, amended.refusals), batch: amended.batch };
  }
}
