import { badRequest } from "../protocol/errors.js";
import { openDisk } from "../storage/disk.js";
import { type Capture, Journal } from "../storage/journal.js";
import { Backlog } from "./copies/backlog.js";
import type { Settings } from "./settings.js";
import { restoreState } from "./state/capture.js";
import { CLUSTER_BOOKMARK, type Command } from "./state/commands.js";
import { migrateCapture, replayFormat1 } from "./state/format-1.js";
import { State } from "./state/state.js";

export interface Recovered {
  state: State;
  journal: Journal | undefined;
  backlog: Backlog;
  isReplica: boolean;
}

function misuseOf({ bookmarks, hasData }: State, { isClusterNode }: Settings): string | undefined {
  const isOfNode = bookmarks.has(CLUSTER_BOOKMARK);
  if (isOfNode && !isClusterNode)
    return "is a cluster node's, and holds only its share; add --cluster, or choose another";
  if (!isOfNode && isClusterNode && hasData)
    return "is a single server's, and Kafka may not have what it holds; give the node an empty one";
  return undefined;
}

/** Opens the data directory, if there is one, and reads the state from it. */
export async function recover(settings: Settings, seed: Capture | undefined): Promise<Recovered> {
  const [state, backlog] = [new State(settings.headFixes), new Backlog(settings.backlogBytes)];
  const restore = (capture: Capture, version: number): void =>
    restoreState(state, version === 1 ? migrateCapture(capture) : capture);
  const replay = (record: unknown, version: number, bytes: Uint8Array): void => {
    const sequence = state.lineage.sequence++;
    if (version === 1) replayFormat1(state, record as Command);
    else state.apply(record as Command);
    // After a crash, a replica may lack the last few.
    if (state.lineage.database !== undefined) backlog.add(sequence, bytes);
  };
  settings.disk ??= settings.data === undefined ? undefined : await openDisk(settings.data);
  const { disk } = settings;
  let journal: Journal | undefined;
  try {
    if (disk) journal = await Journal.open(disk, { restore, replay }, settings.logger);
    else if (seed) restoreState(state, seed);
    const misuse = misuseOf(state, settings);
    if (misuse) throw badRequest(`the data directory ${misuse}`);
    return { state, journal, backlog, isReplica: (await settings.shouldFollow?.(state, disk)) ?? false };
  } catch (error) {
    await journal?.close();
    await disk?.close();
    throw error;
  }
}
