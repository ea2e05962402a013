import { captureState } from "../../src/engine/state/capture.js";
import { fixAt } from "../../src/indexes/trajectories/columns.js";
import { TrackReader } from "../../src/indexes/trajectories/track.js";
import { allEvents, withoutCursors } from "./harness.js";

/** All that a database holds, as text. It reads the slices directly, so that hundreds of engines need no worker threads. */
export async function contentsOf({ engine, db }) {
  const fleets = [...engine.state.fleets].map(([name, store]) => {
    const { slices, roster } = store.view();
    const tracks = new TrackReader(slices);
    const fixes = roster.ids.flatMap((id, rank) => {
      tracks.read(roster.numbers[rank], -Infinity, Infinity);
      return tracks.pieces
        .slice(0, tracks.count)
        .flatMap(({ slice, start, end }) => Array.from({ length: end - start }, (_, i) => fixAt(slice, start + i, id)));
    });
    return [name, fixes];
  });
  const layers = await Promise.all((await db.listLayers()).map(({ name }) => db.getFeatures(name)));
  const watches = await Promise.all(
    (await db.listWatches()).map(async (watch) => [watch, withoutCursors(await allEvents(db, watch.name))]),
  );
  const openVisits = captureState(engine.state).state.watches.map(({ visits }) => visits.features.toSorted());
  return JSON.stringify({ fleets, layers, watches, openVisits });
}
