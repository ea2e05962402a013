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
  const { byName, runner } = engine.state.watches;
  const openVisits = [...byName.keys()].map((name) =>
    [...runner.idsOf(name)].sort().map((id) => [
      id,
      runner
        .save(name, id)
        .state.map((visit) => JSON.stringify(visit))
        .sort(),
    ]),
  );
  return JSON.stringify({ fleets, layers, watches, openVisits });
}
