import type { FeatureCollection } from "geojson";
import { ensureHeap } from "../indexes/heap.js";
import { readFeatures } from "../ingest/features.js";
import { readPatch, readRecords } from "../ingest/writes.js";
import type { FleetInfo, PutFeaturesResult } from "../protocol/database.js";
import { badRequest, WakelineError } from "../protocol/errors.js";
import { emptyResult } from "../protocol/fixes.js";
import type { NameList } from "../protocol/name-list.js";
import { type Arguments, type Operation, operationSchemas } from "../protocol/operations.js";
import { parseTime, parseWindow } from "../protocol/time.js";
import { validate } from "../protocol/validate.js";
import { canonicalWatch } from "../protocol/watches.js";
import type { Engine } from "./engine.js";
import { endpointOf, refusalOf } from "./sink-hosts.js";
import { type Command, newRandomId } from "./state/commands.js";
import { describeSink } from "./state/sinks.js";
import type { State } from "./state/state.js";
import { ALREADY_READ, storeFeatures } from "./state/versions.js";

/** GeoJSON as objects, and then as the text of an answer. */
const ANSWER_BYTES_PER_CHARACTER = 8;

function byName<Value, Row>(
  map: ReadonlyMap<string, Value>,
  describe: (value: Value, name: string) => Row,
): { rows: (Row & { name: string })[] } {
  return { rows: [...map.keys()].sort().map((name) => ({ name, ...describe(map.get(name) as Value, name) })) };
}

/** What operations act on: an engine, or a cluster node that passes changes on to Kafka. */
export type Target = Pick<
  Engine,
  "state" | "settings" | "sinkProgress" | "timeRules" | "checkAlive" | "commit" | "write" | "countRejected"
>;

export function notInCluster(): WakelineError {
  return new WakelineError("not_found", "this server is in no cluster; start it with --cluster");
}

/** By fleet: how many objects and fixes it has, and from when to when. */
export async function sizesOfFleets(
  { fleets }: State,
  visible: NameList | undefined,
): Promise<Map<string, Pick<FleetInfo, "objects" | "fixes" | "start" | "end">>> {
  if (!visible)
    return new Map(Array.from(fleets, ([name, store]) => [name, { objects: store.ids.size, ...store.extent() }]));
  const sizes = new Map();
  for (const [name, store] of [...fleets]) {
    const objects = (await store.ids.matching(visible)).flatMap((id) => store.ids.numberOf(id) ?? []);
    sizes.set(name, { objects: objects.length, ...store.extent(objects) });
  }
  return sizes;
}

async function remove(engine: Target, command: Command): Promise<{ deleted: true }> {
  await engine.commit(command);
  return { deleted: true };
}

/** What each operation does. HTTP, WebSocket and `open()` all come through here. */
const operations: {
  [Op in Operation]: (engine: Target, args: Arguments<Op>, visible?: NameList) => object | Promise<object>;
} = {
  ingest(engine, { fleet, fixes, rejected, ...options }) {
    if (rejected) engine.countRejected(fleet, rejected);
    if (rejected && Array.isArray(fixes) && fixes.length === 0) return emptyResult();
    return engine.write(fleet, readRecords(fixes, engine.timeRules(fleet), options));
  },
  putFleet: async (engine, { fleet, settings }) => ({
    name: fleet,
    created: await engine.commit({ kind: "putFleet", fleet, settings }),
  }),
  async setProps(engine, { fleet, object, props }) {
    await engine.commit({ kind: "setProps", fleet, id: object, props: readPatch(props), nowMs: engine.settings.now() });
    return { updated: true };
  },
  async listFleets({ state }, _args, visible) {
    const sizes = await sizesOfFleets(state, visible);
    return byName(sizes, (size, name) => ({ ...size, ...structuredClone(state.fleetSettings.get(name)) }));
  },
  deleteFleet: (engine, { fleet }) => remove(engine, { kind: "dropFleet", fleet, nowMs: engine.settings.now() }),
  deleteObject: (engine, { fleet, object }) => remove(engine, { kind: "eraseObject", fleet, id: object }),
  deleteFixes(engine, { fleet, object, timeUnit, ...range }) {
    const [fromMs, toMs] = Object.values(parseWindow(range, timeUnit)).map((ms) =>
      Number.isFinite(ms) ? ms : undefined,
    );
    return remove(engine, { kind: "deleteFixes", fleet, id: object, fromMs, toMs, nowMs: engine.settings.now() });
  },

  async putFeatures(engine, { layer, features: given, replace, ...options }): Promise<PutFeaturesResult> {
    const { features, ids, skipped, warnings } = readFeatures(given, options);
    const stored = { ...storeFeatures(features), [ALREADY_READ]: features };
    await engine.commit({ kind: "putFeatures", layer, features: stored, ...(replace && { replace }) });
    return { stored: features.length, ids, ...(skipped > 0 && { skipped }), ...(warnings.length > 0 && { warnings }) };
  },
  getFeatures({ state }, { layer, features, at, timeUnit }): FeatureCollection {
    const atMs = at === undefined ? undefined : parseTime("at", at, timeUnit);
    const stored = state.layer(layer);
    const versions = features
      ? [...new Set(features)].sort().flatMap((id) => stored.publishedVersionsOf(id))
      : stored.view().versions.flat();
    const wanted = versions.filter(({ fromMs, toMs }) => atMs === undefined || (fromMs <= atMs && atMs <= toMs));
    ensureHeap(wanted.reduce((sum, { json }) => sum + ANSWER_BYTES_PER_CHARACTER * json.length, 0));
    return { type: "FeatureCollection", features: wanted.map(({ json }) => JSON.parse(json)) };
  },
  deleteFeature(engine, { layer, feature, at, timeUnit }) {
    return remove(engine, {
      kind: "endFeature",
      layer,
      id: feature,
      atMs: at === undefined ? undefined : parseTime("at", at, timeUnit),
    });
  },
  listLayers: ({ state }) =>
    byName(state.layers, (layer) => ({ features: layer.ids.size, versions: layer.versionCount })),
  deleteLayer: (engine, { layer }) => remove(engine, { kind: "dropLayer", layer }),

  async putWatch(engine, { name, watch }) {
    const command = {
      kind: "putWatch",
      name,
      definition: canonicalWatch(watch),
      replace: watch.replace === true,
      token: newRandomId(),
    } as const;
    return { name, created: await engine.commit(command) };
  },
  async updateWatch(engine, { name, watch }) {
    await engine.commit({ kind: "updateWatch", name, patch: JSON.stringify(watch) });
    return { updated: true };
  },
  getEvents({ state }, { watch, after = "start", limit }, visible) {
    const { log } = state.watches.get(watch);
    const { events, cursor } = log.read(log.positionOf(after), limit, visible);
    return { events, cursor };
  },
  listWatches: ({ state }, _args, visible) =>
    byName(state.watches.byName, ({ definition, log }) => ({
      ...structuredClone(definition),
      kept: visible ? log.count(visible) : log.end - log.start,
    })),
  deleteWatch: (engine, { name }) => remove(engine, { kind: "dropWatch", name }),

  async putSink(engine, { name, sink }) {
    const refusal = refusalOf(endpointOf(sink.url), engine.settings.sinkAllow);
    if (refusal) throw new WakelineError("forbidden", refusal);
    // As the log will give it back: without the keys that are undefined.
    const definition = JSON.parse(JSON.stringify(sink));
    return { name, created: await engine.commit({ kind: "putSink", name, definition, token: newRandomId() }) };
  },
  listSinks: ({ state, sinkProgress }) =>
    byName(state.sinks, (sink) => describeSink(sink.definition, sinkProgress.get(sink.token) ?? sink, state.watches)),
  deleteSink: (engine, { name }) => remove(engine, { kind: "dropSink", name }),

  // A replica's server has promoted it by now.
  promote({ state, settings }) {
    if (settings.isClusterNode) throw badRequest("a cluster has no primary; its nodes take over by themselves");
    return { role: "primary", term: state.lineage.term };
  },
  getCluster() {
    throw notInCluster();
  },
};

/** A write is in the log's queue by the time this returns, so writes are applied in the order of their calls. */
export async function perform(engine: Target, op: Operation, args: unknown, visible?: NameList): Promise<object> {
  engine.checkAlive();
  const run = operations[op] as (engine: Target, args: unknown, visible?: NameList) => object | Promise<object>;
  return run(engine, validate(operationSchemas[op], args, op), visible);
}
