import { badRequest, messageOf, show, WakelineError } from "../protocol/errors.js";
import type { Fix } from "../protocol/fixes.js";
import type { Window } from "../protocol/time.js";
import { isArchive } from "./marker.js";
import { Missing, type ObjectStore } from "./object-store.js";
import { anyOf, type IdTest, readPart } from "./part-file.js";
import { fleetPrefix, listParts, type Part } from "./parts.js";
import { openStore } from "./stores.js";

/** The fixes that a query depends on. */
export interface Need extends Window {
  ids?: readonly string[];
  /** Within the window. Each object that has a fix in it also needs its last one before it. */
  led?: Window;
}

export const EVERYTHING: Need = { fromMs: -Infinity, toMsExclusive: Infinity };

/** One fleet of an archive, which a server may be merging files in meanwhile. */
export class ArchiveReader {
  filesOpened = 0;
  private readonly store: ObjectStore;
  private readonly prefix: string;
  private parts: Part[];

  private constructor(store: ObjectStore, prefix: string, parts: Part[]) {
    this.store = store;
    this.prefix = prefix;
    this.parts = parts;
  }

  /** `url` is an archive or a folder in one. It takes `fleet`, or with `mayRename` its only one. Nothing if it is no archive. */
  static async open(url: string, fleet: string, mayRename: boolean): Promise<ArchiveReader | undefined> {
    const store = openStore(url);
    for (const prefix of [fleetPrefix(fleet), ""]) {
      const parts = await listParts(store, prefix).catch(unreadable);
      const fleets = [...new Set(parts.map(({ key }) => /(?:^|\/)fleet=([^/]+)/.exec(key)?.[1]))].sort();
      if (fleets.length > 1 || (!mayRename && (fleets[0] ?? fleet) !== fleet))
        throw badRequest(
          `the archive has no fleet ${show(fleet)}; add /fleet=NAME to its path, for one of ${fleets.slice(0, 20).join(", ")}`,
        );
      if (parts.length > 0) return new ArchiveReader(store, prefix, parts);
    }
    if (await isArchive(store).catch(unreadable)) throw badRequest("the archive has no fixes");
    return undefined;
  }

  get files(): number {
    return this.parts.length;
  }

  /** A fix may come twice. */
  async *read({ fromMs, toMsExclusive, ids, led }: Need): AsyncGenerator<Fix[]> {
    const [wanted, mayHave] = [ids && new Set(ids), ids && anyOf(ids)];
    /** For each object of the window, the last fix before it so far. */
    const leads = new Map<string, Fix | undefined>();
    const hasLead = new Set<string>();
    const overlaps = ({ minMs, maxMs }: Part): boolean => fromMs <= maxMs && minMs < toMsExclusive;
    const oldestFirst = (a: Part, b: Part): number => a.minMs - b.minMs;
    for await (const all of this.groups(oldestFirst, (part) => overlaps(part) && (mayHave ?? true))) {
      const fixes = all.filter(({ id, t }) => fromMs <= t && t < toMsExclusive && wanted?.has(id) !== false);
      for (const { id, t } of led ? fixes : []) {
        if (t < (led as Window).fromMs) hasLead.add(id);
        else if (t < (led as Window).toMsExclusive) leads.set(id, undefined);
      }
      yield fixes;
    }
    for (const id of hasLead) leads.delete(id);
    const leadMs = (id: string): number => leads.get(id)?.t ?? -Infinity;
    const mayLead = ({ minMs, maxMs }: Part): IdTest | false => {
      const open = minMs < fromMs ? [...leads.keys()].filter((id) => leadMs(id) < maxMs) : [];
      return open.length > 0 && anyOf(open);
    };
    for await (const fixes of this.groups((a, b) => b.maxMs - a.maxMs, mayLead))
      for (const fix of fixes)
        if (fix.t < fromMs && leads.has(fix.id) && fix.t > leadMs(fix.id)) leads.set(fix.id, fix);
    yield [...leads.values()].filter((fix) => fix !== undefined);
  }

  /** A file that has gone was swapped for one that a new listing has. */
  private async *groups(
    order: (a: Part, b: Part) => number,
    choose: (part: Part) => IdTest | boolean,
  ): AsyncGenerator<Fix[]> {
    const done = new Set<string>();
    for (let isWhole = false; !isWhole; ) {
      try {
        for (const part of this.parts.toSorted(order)) {
          const test = !done.has(part.key) && choose(part);
          done.add(part.key);
          if (!test) continue;
          this.filesOpened++;
          yield* readPart(this.store, part, test === true ? undefined : test);
        }
        isWhole = true;
      } catch (error) {
        if (!(error instanceof Missing)) unreadable(error);
        this.parts = await listParts(this.store, this.prefix).catch(unreadable);
      }
    }
  }
}

function unreadable(error: unknown): never {
  throw new WakelineError("unavailable", messageOf(error));
}
