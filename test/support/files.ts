import { fixAt } from "../../src/indexes/trajectories/columns.js";
import { readFences } from "../../src/ingest/fence-files.js";
import { readTracks } from "../../src/ingest/track-files.js";

/** Arrives a few bytes at a time if it is small, so that every boundary is tried. */
export function inputOf(content, name) {
  const bytes = Buffer.from(content);
  const size = bytes.length < 5000 ? 7 : 65_536;
  async function* chunks() {
    for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
  }
  return { name, bytes: chunks() };
}

export async function tracksIn(content, options = {}, name = "ride.dat") {
  const read = { fixes: [], errors: [], writes: 0 };
  for await (const { batch, errors, warnings } of readTracks(
    inputOf(content, name),
    { nowMs: 0, newestMs: Infinity, oldestMs: -Infinity },
    options,
    1000,
  )) {
    for (const [row, id] of batch.ids.entries()) read.fixes.push(fixAt(batch, row, id));
    read.errors.push(...errors);
    if (warnings) read.warnings = warnings;
    read.writes++;
  }
  return read;
}

export const fencesIn = async (content, options = {}) =>
  (await readFences(inputOf(content, "zones"), options)).features;
