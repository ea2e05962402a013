import { getJson, type ObjectStore, putJson } from "./object-store.js";

/** Tells an archive from the empty folder that a volume leaves when it is not mounted. */
const MARKER = "_archive.json";

export async function beginArchive(store: ObjectStore): Promise<void> {
  if ((await getJson(store, MARKER)) === undefined) await putJson(store, MARKER, {});
}

export async function requireArchive(store: ObjectStore): Promise<void> {
  if ((await getJson(store, MARKER)) === undefined)
    throw new Error(
      `${MARKER} is gone, so this is not the archive that was written; bring that back, or give --archive a new place`,
    );
}
