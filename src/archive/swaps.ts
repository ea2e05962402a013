// Files are replaced in three steps: the intent is stored, then the new file, and then the old ones go.
import type { Fix } from "../protocol/fixes.js";
import { UNFINISHED } from "./folder-store.js";
import { getJson, type ObjectStore, putJson } from "./object-store.js";
import { makePart } from "./part-file.js";
import { type Part, randomName } from "./parts.js";

interface Intent {
  lane: string;
  add: string;
  remove: string[];
}

const INTENTS = "_swaps/";

/** Puts one file with some fixes in place of others of one day and lane. Gives its key, if there are any fixes. */
export async function swap(
  store: ObjectStore,
  fleet: string,
  old: readonly Part[],
  fixes: readonly Fix[],
): Promise<string | undefined> {
  const [{ lane }, remove, intentKey] = [old[0], old.map(({ key }) => key), `${INTENTS}${randomName()}.json`];
  const part = fixes.length > 0 ? await makePart(store, fleet, lane, fixes) : undefined;
  if (part) {
    await putJson(store, intentKey, { lane, add: part.key, remove } satisfies Intent);
    await store.put(part.key, part.bytes);
  }
  for (const key of [...remove, ...(part ? [intentKey] : [])]) await store.remove(key);
  return part?.key;
}

/** Finishes the swaps of some lanes that were cut after their new file was stored, and forgets the others. */
export async function finishSwaps(store: ObjectStore, lanes: readonly string[]): Promise<void> {
  for (const { key } of await store.list(INTENTS)) {
    const intent = await getJson<Intent>(store, key);
    if (!intent || !lanes.includes(intent.lane)) continue;
    const day = await store.list(intent.add.slice(0, intent.add.lastIndexOf("/") + 1));
    if (day.some((object) => object.key === intent.add)) for (const old of intent.remove) await store.remove(old);
    await store.remove(key);
  }
  // What a crash left half written may hold fixes that are erased later. Another node's file is written again.
  for (const { key } of await store.list(UNFINISHED))
    if (lanes.some((lane) => lane === "" || key.includes(`_${lane}.`))) await store.remove(key);
}
