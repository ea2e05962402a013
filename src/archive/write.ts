import type { Roster } from "../indexes/dictionary.js";
import { fixAt, propBytesOf } from "../indexes/trajectories/columns.js";
import { Homes, type HomesState } from "../indexes/trajectories/homes.js";
import type { Slice } from "../indexes/trajectories/slice.js";
import { TrackReader } from "../indexes/trajectories/track.js";
import type { Fix } from "../protocol/fixes.js";
import type { ObjectStore } from "./object-store.js";
import { anyOf, makePart, readPart, readWhole, spanOf } from "./part-file.js";
import { dayOf, dayPrefix, laneOf, listParts, type Part } from "./parts.js";
import { swap } from "./swaps.js";

/** The slices of a fleet that are not known to be in the archive. */
export interface Unarchived {
  fleet: string;
  slices: Slice[];
  roster: Roster;
  homes: HomesState | undefined;
  /** Files that are known to have none of their fixes from a time on, and so need not be read. */
  known: { keys: string[]; fromMs: number };
}

const FIX_BYTES = 128;
/** Of the worker's heap. It bounds the size of a file too. */
const GATHERED_BYTES = 64 * 2 ** 20;
const SMALL_FILE = { rows: 100_000, bytes: 4 * 2 ** 20 };
const LEAST_FILES_TO_MERGE = 4;
const MERGED_FILE = { rows: 4 * SMALL_FILE.rows, bytes: 4 * SMALL_FILE.bytes };

const byIdAndTime = (a: Fix, b: Fix): number => (a.id === b.id ? a.t - b.t : a.id < b.id ? -1 : 1);

interface Bundle {
  lane: string;
  day: number;
  fixes: Fix[];
  bytes: number;
}

/** Writes each fix that the archive lacks, so that a pass may be repeated after any failure. */
export class FleetWriter {
  written = 0;
  /** As `known`, once the slices count as archived. */
  readonly known: Set<string>;
  private readonly store: ObjectStore;
  private readonly source: Unarchived;
  private readonly own = new Set<string>();
  private readonly bundles = new Map<string, Bundle>();
  private readonly touched = new Map<string, Bundle>();
  private gatheredBytes = 0;

  constructor(store: ObjectStore, source: Unarchived) {
    this.store = store;
    this.source = source;
    this.known = new Set(source.known.keys);
  }

  async write(lanes: readonly string[]): Promise<void> {
    const { slices, roster } = this.source;
    const [tracks, homes, isOwn] = [new TrackReader(slices), new Homes(this.source.homes), new Set(lanes)];
    for (const [rank, id] of roster.ids.entries()) {
      const lane = laneOf(homes.of(roster.numbers[rank]));
      if (!isOwn.has(lane) || tracks.read(roster.numbers[rank], -Infinity, Infinity) === 0) continue;
      let bundle: Bundle | undefined;
      for (const { slice, start, end } of tracks.pieces.slice(0, tracks.count)) {
        for (let row = start; row < end; row++) {
          const [fix, bytes] = [fixAt(slice, row, id), FIX_BYTES + propBytesOf(slice, row)];
          if (bundle?.day !== dayOf(fix.t)) bundle = this.bundleOf(lane, dayOf(fix.t));
          bundle.fixes.push(fix);
          bundle.bytes += bytes;
          this.gatheredBytes += bytes;
          if (this.gatheredBytes > GATHERED_BYTES)
            await this.flush([...this.bundles.values()].reduce((a, b) => (b.bytes > a.bytes ? b : a)));
        }
      }
    }
    for (const bundle of this.bundles.values()) await this.flush(bundle);
    for (const bundle of this.touched.values()) await this.mergeSmall(bundle);
  }

  private bundleOf(lane: string, day: number): Bundle {
    const bundle = this.bundles.get(`${day} ${lane}`) ?? { lane, day, fixes: [], bytes: 0 };
    this.bundles.set(`${day} ${lane}`, bundle);
    return bundle;
  }

  private async partsOf({ day, lane }: Bundle): Promise<Part[]> {
    return (await listParts(this.store, dayPrefix(this.source.fleet, day))).filter((part) => part.lane === lane);
  }

  private async flush(bundle: Bundle): Promise<void> {
    const { store, source } = this;
    const fixes = await this.lacking(bundle);
    this.gatheredBytes -= bundle.bytes;
    [bundle.fixes, bundle.bytes] = [[], 0];
    if (fixes.length === 0) return;
    const { key, bytes } = await makePart(store, source.fleet, bundle.lane, fixes);
    await store.put(key, bytes);
    this.own.add(key);
    this.known.add(key);
    this.touched.set(`${bundle.day} ${bundle.lane}`, bundle);
    this.written += fixes.length;
  }

  private async lacking(bundle: Bundle): Promise<Fix[]> {
    const { fixes } = bundle;
    const { minMs, maxMs } = spanOf(fixes);
    const isClear = ({ key }: Part): boolean =>
      this.own.has(key) || (this.known.has(key) && minMs >= this.source.known.fromMs);
    const parts = fixes.length > 0 ? await this.partsOf(bundle) : [];
    const suspects = parts.filter((part) => part.minMs <= maxMs && minMs <= part.maxMs && !isClear(part));
    if (suspects.length === 0) return fixes;
    const times = new Map<string, Set<number>>();
    for (const { id, t } of fixes) times.set(id, (times.get(id) ?? new Set<number>()).add(t));
    const mayHave = anyOf(times.keys());
    for (const part of suspects)
      for await (const present of readPart(this.store, part, mayHave, true))
        for (const { id, t } of present) times.get(id)?.delete(t);
    return fixes.filter(({ id, t }) => times.get(id)?.has(t));
  }

  private async mergeSmall(bundle: Bundle): Promise<void> {
    const isSmall = ({ rows, bytes }: Part): boolean => rows < SMALL_FILE.rows && bytes < SMALL_FILE.bytes;
    const small = (await this.partsOf(bundle)).filter(isSmall).sort((a, b) => a.rows - b.rows);
    if (small.length < LEAST_FILES_TO_MERGE) return;
    const [chosen, groups, total]: [Part[], Fix[][], typeof MERGED_FILE] = [[], [], { rows: 0, bytes: 0 }];
    for (const part of small) {
      [total.rows, total.bytes] = [total.rows + part.rows, total.bytes + part.bytes];
      if (total.rows > MERGED_FILE.rows || total.bytes > MERGED_FILE.bytes) break;
      chosen.push(part);
      groups.push(await readWhole(this.store, part));
    }
    const sorted = groups.flat().sort(byIdAndTime);
    const distinct = sorted.filter((fix, at) => at === 0 || byIdAndTime(sorted[at - 1], fix) !== 0);
    const key = (await swap(this.store, this.source.fleet, chosen, distinct)) as string;
    if (chosen.filter((part) => this.known.delete(part.key)).length === chosen.length) this.known.add(key);
  }
}
