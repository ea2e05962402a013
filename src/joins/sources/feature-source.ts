import type { Feature, Geometry } from "geojson";
import { readArea } from "../../geometry/geojson.js";
import { Outline, outlinesApartM } from "../../geometry/outline.js";
import { columnBytes } from "../../indexes/arrays.js";
import { rankOf } from "../../indexes/dictionary.js";
import { type Fixes, NO_HEADING, NO_SPEED } from "../../indexes/trajectories/columns.js";
import { FixBuilder } from "../../indexes/trajectories/fix-builder.js";
import { asScalar, compileWhere } from "../../indexes/where.js";
import { readFeatures, readStoredFeature } from "../../ingest/features.js";
import { badRequest, show } from "../../protocol/errors.js";
import { propNameOf } from "../../protocol/field-names.js";
import type { Scalar } from "../../protocol/fixes.js";
import type { FeatureSource } from "../../protocol/sources.js";
import { parseTime, type TimeUnit } from "../../protocol/time.js";
import type { Area, Where } from "../../protocol/values.js";
import type { QueryContext } from "../context.js";
import { checkCancelled } from "../task.js";
import { asPointsIfPossible, ItemBuilder, type Items } from "./items.js";
import type { OpenSource, Side, SourceOptions } from "./side.js";

interface Version {
  fromMs: number;
  toMs: number;
  json: string;
}

/** Features in order of id, each with its versions in order of time. */
interface Timelines {
  ids: readonly string[];
  versions: readonly (readonly Version[])[];
}

/** Reads inline GeoJSON as a layer would. */
export function timelinesTask(job: {
  geojson: unknown;
  idProperty: string | undefined;
  timeUnit: TimeUnit | undefined;
}): () => Timelines {
  return () => {
    const { features } = readFeatures(job.geojson, job);
    features.sort((a, b) => (a.id < b.id ? -1 : a.id > b.id ? 1 : a.fromMs - b.fromMs));
    const [ids, versions]: [string[], Version[][]] = [[], []];
    features.forEach(({ id, fromMs, toMs, json }, i) => {
      if (ids.at(-1) !== id) versions[ids.push(id) - 1] = [];
      versions[ids.length - 1].push({
        fromMs,
        toMs: features[i + 1]?.id === id ? Math.min(toMs, features[i + 1].fromMs - 1) : toMs,
        json,
      });
    });
    return { ids, versions };
  };
}

interface FeatureJob {
  candidates: (Version & { owner: number })[];
  area: Area | undefined;
  where: Where | undefined;
}

/** An item's `ref` is its index among the candidates, which is also its row of the table of properties. */
export function featureItemsTask({ candidates, area, where }: FeatureJob): () => { items: Items; table: Fixes } {
  return () => {
    const tests = compileWhere(where);
    const region = area && new Outline(readArea(area));
    const [builder, table] = [new ItemBuilder(true), new FixBuilder()];
    candidates.forEach(({ owner, fromMs, toMs, json }, ref) => {
      checkCancelled();
      const feature: Feature = JSON.parse(json);
      const scalars = new Map<string, Scalar>();
      for (const [key, value] of Object.entries(feature.properties ?? {})) {
        const scalar = asScalar(value);
        if (scalar !== undefined) scalars.set(key, scalar);
      }
      for (const [key, value] of scalars) table.addProp(key, value);
      table.push(0, 0, 0, NO_SPEED, NO_HEADING);
      if (!tests.every(([field, test]) => test(scalars.get(field) ?? scalars.get(propNameOf(field))))) return;
      const { shape } = readStoredFeature(feature);
      if (!region || outlinesApartM(region, new Outline(shape), 0) === 0)
        builder.addShape(owner, fromMs, toMs, shape, ref);
    });
    return { items: asPointsIfPossible(builder.finish()), table: table.view() };
  };
}

export function openFeatureSource(source: FeatureSource, context: QueryContext, options: SourceOptions): OpenSource {
  const layer = "layer" in source ? context.layer(source.layer) : undefined;
  const atMs = source.at === undefined ? undefined : parseTime("at", source.at, options.timeUnit);
  const { features, area, where } = source;
  const origin = { owner: layer?.grid ?? source, key: JSON.stringify([atMs, features, area, where]) };
  let timelines: Timelines = { ids: layer?.roster.ids ?? [], versions: layer?.versions ?? [] };

  async function load(): Promise<Side> {
    if ("geojson" in source)
      timelines = await context.run(timelinesTask, {
        geojson: source.geojson,
        idProperty: source.idProperty,
        timeUnit: options.timeUnit,
      });
    const { ids, versions } = timelines;
    const owners = features
      ? [...new Set(features.map((id) => rankOf(ids, id)))].filter((rank) => rank >= 0).sort((a, b) => a - b)
      : [...ids.keys()];
    const changing = owners.find((owner) => versions[owner].length > 1);
    if (changing !== undefined && atMs === undefined && !options.allowsVersions && !source.allVersions) {
      throw badRequest(
        `the feature ${show(ids[changing])} has several versions, and each would count; give at, a time condition or maxTimeApart, or allVersions: true`,
      );
    }
    const isAlive = ({ fromMs, toMs }: Version): boolean => atMs === undefined || (fromMs <= atMs && atMs <= toMs);
    const candidates = owners.flatMap((owner) =>
      versions[owner].filter(isAlive).map(({ fromMs, toMs, json }) => ({ owner, fromMs, toMs, json })),
    );
    const { items, table } = await context.kept(origin.owner, origin.key, async () => {
      const read = await context.run(featureItemsTask, { candidates, area, where });
      context.reserve(columnBytes(read));
      return read;
    });
    const featureOf = (item: number): Feature<Geometry> => JSON.parse(candidates[items.ref[item]].json);
    return {
      items,
      tables: [table],
      idOf: (owner) => ids[owner],
      props: (item) => featureOf(item).properties ?? {},
      geometry: (item) => featureOf(item).geometry,
    };
  }
  const isTimeless = layer?.grid.roots.length === 1 && !layer.grid.sides?.length;
  const own = isTimeless ? { grid: layer.grid, numbers: layer.roster.numbers, span: layer.ranks.length } : undefined;
  return { origin, isFleeting: !layer, ids: () => timelines.ids, load, layer: own };
}
