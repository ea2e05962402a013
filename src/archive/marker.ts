import { getJson, type ObjectStore, putJson } from "./object-store.js";

/** Tells an archive from the empty folder that a volume leaves when it is not mounted. */
const MARKER = "_archive.json";

export async function isArchive(store: ObjectStore): Promise<boolean> {
  return (await getJson(store, MARKER)) !== undefined;
}

export async function beginArchive(store: ObjectStore): Promise<void> {
  if (!(await isArchive(store))) await putJson(store, MARKER, {});
}

export async function requireArchive(store: ObjectStore): Promise<void> {
  if (!(await isArchive(store)))
    throw new Error(
      `${MARKER} is gone, so this is not the archive that was written; bring that back, or give --archive a new place`,
    );
}
