// A side of a join that is a few of a fleet's present positions, taken from the index.
import { splitAtAntimeridian } from "../../geometry/plane.js";
import { toMillimetres, widenBox } from "../../geometry/sphere.js";
import { propBytesOf } from "../../indexes/trajectories/columns.js";
import { FixBuilder } from "../../indexes/trajectories/fix-builder.js";
import type { FleetSource } from "../../protocol/sources.js";
import type { QueryContext } from "../context.js";
import { sideOf } from "../sources/fleet-source.js";
import { boxAt, ItemBuilder, type Items } from "../sources/items.js";
import type { OpenSource, PairQuery, Side, SourceOptions } from "../sources/side.js";
import { positionsWindow } from "./plan.js";
import { byId, type Found, type PresentSearch, searchPresent } from "./search.js";

const FEW_ITEMS = 64;
const MOST_PROP_BYTES = 8 * 2 ** 20;
/** A join works its distances out in its own way, and may round them otherwise. */
const SLACK_MM = 2;

/** At least those objects that can be in a row with one of some items. */
function partnersOf(search: PresentSearch, query: PairQuery, items: Items): Found[] | undefined {
  if (query.type === "join") {
    const metres = (typeof query.space === "object" ? query.space.near : 0) + SLACK_MM / 1000;
    return search.all(
      [...items.owner.keys()].flatMap((item) => splitAtAntimeridian(widenBox(boxAt(items, item), metres))),
    );
  }
  const partners = new Map<number, Found>();
  const [{ timeMs }, apartMs] = [search.store.latest, query.maxTimeApart ?? Infinity];
  const [k, maxMm] = [
    query.k + Number(query.excludeSelf === true),
    toMillimetres(query.maxDistance ?? Infinity) + SLACK_MM,
  ];
  for (const [item, startMs] of items.startMs.entries()) {
    const [x, y, endMs] = [items.lonE7[item], items.latE7[item], items.endMs?.[item] ?? startMs];
    const isInTime = (object: number): boolean =>
      timeMs[object] >= startMs - apartMs && timeMs[object] <= endMs + apartMs;
    const nearest = search.nearest(x, y, k, maxMm, isInTime);
    const found =
      nearest?.length === k ? search.nearest(x, y, Infinity, nearest[k - 1].mm + SLACK_MM, isInTime) : nearest;
    if (!found) return undefined;
    for (const one of found) partners.set(one.object, one);
  }
  return [...partners.values()].sort(byId);
}

function sideOfFound(search: PresentSearch, found: Found[], needsProps: boolean): Side | undefined {
  const [items, table, { latest }] = [new ItemBuilder(false), new FixBuilder(), search.store];
  let propBytes = 0;
  for (const [rank, one] of found.entries()) {
    items.addPoint(rank, latest.timeMs[one.object], latest.lonE7[one.object], latest.latE7[one.object], rank);
    if (!needsProps) continue;
    const { fixes, row } = search.fixOf(one);
    propBytes += propBytesOf(fixes, row);
    if (propBytes > MOST_PROP_BYTES) return undefined;
    table.pushFrom(fixes, row);
  }
  return { ...sideOf(items.finish(), [table.view()], (rank) => found[rank].id), schema: search.newest.tables };
}

/** `openWhole` is the way for any number of positions. `against` is the other side, if this one may be cut down to its partners. */
export function openPresentSource(
  source: Extract<FleetSource, { as: "positions" }>,
  context: QueryContext,
  options: SourceOptions,
  openWhole: () => OpenSource,
  against?: { query: PairQuery; other: OpenSource },
): OpenSource {
  const { fromMs } = positionsWindow(source, options.timeUnit, context.nowMs);
  let ids: readonly string[] = [];
  // Refuses an unknown fleet before anything is loaded.
  context.store(source.fleet);

  async function load(): Promise<Side> {
    const others = (await against?.other.load())?.items;
    const isFew = others && others.count <= FEW_ITEMS && (against?.query.type === "join" || !others.shapes);
    const side = await searchPresent(context, source, { fromMs, isByPlace: isFew === true }, (search) => {
      const found = against && isFew ? partnersOf(search, against.query, others) : search.all();
      ids = found?.map(({ id }) => id) ?? [];
      return found && sideOfFound(search, found, options.needsProps);
    });
    if (side) return side;
    await context.store(source.fleet).ids.sortInSteps();
    const whole = openWhole();
    ids = whole.ids();
    origin.owner = whole.origin.owner;
    origin.key = whole.origin.key;
    return whole.load();
  }
  // Until it proves to be the whole, nothing that is derived from it can serve another query.
  const origin: OpenSource["origin"] = { owner: {}, key: "" };
  return { origin, isFleeting: true, ids: () => ids, load };
}
