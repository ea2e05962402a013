import { type Manifest, newestManifest, readSegment } from "../../archive/checkpoints.js";
import { requireArchive } from "../../archive/marker.js";
import type { ObjectStore } from "../../archive/object-store.js";
import { laneOf } from "../../archive/parts.js";
import { openStore } from "../../archive/stores.js";
import { checkpointInArchive } from "../../archive/tasks.js";
import { sharingNextRun } from "../../connectors/retries.js";
import type { Archiver, Pass } from "../../engine/copies/archiver.js";
import type { Roster } from "../../indexes/dictionary.js";
import type { Extracted } from "../../indexes/trajectories/extracts.js";
import { Homes } from "../../indexes/trajectories/homes.js";
import type { Catalog } from "../catalog.js";
import type { NodeContext } from "../context.js";
import { copyKey } from "../shards/history.js";

/**
 * Adopted slices are not in the log. So this bookmark is logged first, and only the adoption itself, which a snapshot
 * keeps, takes it away. A start that finds it drops the shard.
 */
const ADOPTING = "adopting ";
const SEGMENTS_AT_ONCE = 8;

function rostersByShard({ roster, homes: state }: Pass["fleets"][number]): Map<string | undefined, Roster> {
  const [homes, ranks] = [new Homes(state), new Map<string | undefined, number[]>()];
  roster.numbers.forEach((object, rank) => {
    if (!ranks.get(homes.of(object))?.push(rank)) ranks.set(homes.of(object), [rank]);
  });
  const rosterOf = (own: number[]): Roster => ({
    ids: own.map((rank) => roster.ids[rank]),
    numbers: Uint32Array.from(own, (rank) => roster.numbers[rank]),
  });
  return new Map(Array.from(ranks, ([shard, own]) => [shard, rosterOf(own)]));
}

/** The copies of this node's shards in the archive: it writes them, and reads those of shards that come to it. */
export class Checkpoints {
  /** Resolves once each shard here has a checkpoint that is newer than the call. */
  readonly writeNow: () => Promise<void>;
  readonly url: string;
  private readonly node: NodeContext;
  private readonly catalog: Catalog;
  private readonly store: ObjectStore;
  /** By shard: the checkpoint that has exactly its fixes in the slices that are marked as archived. */
  private readonly bases = new Map<string, Manifest>();
  /** By shard and key: segments that were read ahead of a move. */
  private readonly fetched = new Map<string, Map<string, Extracted>>();

  constructor(node: NodeContext, catalog: Catalog, archiver: Archiver) {
    this.node = node;
    this.catalog = catalog;
    this.url = archiver.url;
    this.store = openStore(archiver.url);
    this.writeNow = sharingNextRun(() => archiver.pass());
  }

  baseOf(shard: string): Manifest | undefined {
    return this.bases.get(shard);
  }

  /** Call when a shard's fixes leave memory. */
  forget(shard: string): void {
    this.bases.delete(shard);
  }

  /** Call at the moment of a pass. Gives the function that writes the shards as they are now. */
  prepare(shards: string[], { fleets, erasures, run }: Pass): () => Promise<void> {
    const { state, settings } = this.node.engine;
    const heads = shards.map((shard) => ({
      shard,
      offset: Number(state.bookmarks.get(shard)),
      copy: state.bookmarks.get(copyKey(shard)) as string,
      // An erased fix must leave the checkpoint too.
      base: erasures.some((erasure) => erasure.shard === shard) ? undefined : this.bases.get(shard),
      jumps: [...state.fleets].flatMap(([fleet, store]) =>
        [...store.jumps]
          .filter(([id]) => store.homeOf(id) === shard)
          .map(([id, places]): Manifest["jumps"][number] => [fleet, id, places]),
      ),
    }));
    for (const { shard, base } of heads) if (!base) this.bases.delete(shard);
    return async () => {
      const rosters = fleets.map(rostersByShard);
      // If the pass fails, its slices are written again, and a base that is no longer the newest then counts for nothing.
      const written = new Map<string, Manifest>();
      for (const { shard, ...head } of heads) {
        const own = fleets.flatMap(({ fleet, slices: fresh, all, expiredBeforeMs }, at) => {
          const roster = rosters[at].get(shard);
          return roster ? { fleet, roster, fresh, all, expiredBeforeMs } : [];
        });
        const hasExpired = ({ fleet, maxMs }: Manifest["segments"][number]): boolean =>
          maxMs < (own.find((one) => one.fleet === fleet)?.expiredBeforeMs ?? Infinity);
        const isSame = head.base?.offset === head.offset && !head.base.segments.some(hasExpired);
        const order = { ...head, folder: this.folderOf(shard), fleets: own, directoryFixes: settings.directoryFixes };
        written.set(shard, isSame ? (head.base as Manifest) : await run(checkpointInArchive, order));
      }
      for (const [shard, manifest] of written) if (state.bookmarks.has(shard)) this.bases.set(shard, manifest);
    };
  }

  async newest(shard: string): Promise<Manifest | undefined> {
    const manifest = await newestManifest(this.store, this.folderOf(shard));
    if (!manifest && this.catalog.archives.has(this.url)) await requireArchive(this.store);
    return manifest;
  }

  /** Reads a checkpoint's segments into memory, where no query sees them. */
  async fetch(shard: string, { segments }: Manifest): Promise<Extracted[]> {
    const known = this.fetched.get(shard);
    const extracts: Extracted[] = [];
    for (let at = 0; at < segments.length; at += SEGMENTS_AT_ONCE) {
      const reads = segments
        .slice(at, at + SEGMENTS_AT_ONCE)
        .map((one) => known?.get(one.key) ?? readSegment(this.store, one));
      extracts.push(...(await Promise.all(reads)));
    }
    this.fetched.set(shard, new Map(segments.map(({ key }, at) => [key, extracts[at]])));
    return extracts;
  }

  keepFetched(isWanted: (shard: string) => boolean): void {
    for (const shard of this.fetched.keys()) if (!isWanted(shard)) this.fetched.delete(shard);
  }

  /** Puts a checkpoint in place of whatever this node has of the shard. */
  async adopt(shard: string, manifest: Manifest, stop: AbortSignal): Promise<void> {
    const { engine } = this.node;
    const extracts = await this.fetch(shard, manifest);
    stop.throwIfAborted();
    const { segments, jumps, offset, copy } = manifest;
    const fleets = [...new Set(segments.map(({ fleet }) => fleet))].map((fleet) => ({
      fleet,
      extracts: extracts.filter((_, at) => segments[at].fleet === fleet),
      jumps: jumps.flatMap(([name, id, places]): [string, number[]][] => (name === fleet ? [[id, places]] : [])),
    }));
    this.fetched.delete(shard);
    if (engine.state.bookmarks.has(shard)) await engine.commit({ kind: "dropShard", shard });
    await engine.commit({ kind: "bookmark", bookmarks: { [ADOPTING + shard]: "" } });
    const bookmarks = { [shard]: String(offset), [copyKey(shard)]: copy };
    await engine.applyUnlogged({
      kind: "adoptShard",
      shard,
      url: this.url,
      fleets,
      bookmarks,
      guard: ADOPTING + shard,
    });
    this.bases.set(shard, manifest);
  }

  private folderOf(shard: string): string {
    return `_checkpoints/${JSON.parse(this.catalog.identity as string)}/${laneOf(shard)}/`;
  }
}

/** After a crash, the log has only what came after their checkpoints. */
export async function dropHalfAdopted({ engine }: NodeContext): Promise<void> {
  for (const key of [...engine.state.bookmarks.keys()].filter((one) => one.startsWith(ADOPTING))) {
    const shard = key.slice(ADOPTING.length);
    await engine.commit({ kind: "dropShard", shard, bookmarks: [key, copyKey(shard)] });
  }
}
