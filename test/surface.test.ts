// What users' programs rely on. These lists, and fixtures/surface.json, may grow and must never shrink.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { errorStatus, WakelineError } from "../src/protocol/errors.js";
import { rejectionCodes } from "../src/protocol/fixes.js";
import { operationSchemas, socketSchemas } from "../src/protocol/operations.js";
import { querySchemas } from "../src/protocol/queries.js";
import { source } from "../src/protocol/sources.js";
import { watchSchema } from "../src/protocol/watches.js";
import { routes } from "../src/server/routes.js";
import surface from "./fixtures/surface.json";
import { embedded, fix, served, square, wakeline } from "./support/harness.js";
import { root } from "./support/needs.js";

const fieldsOf = (object) => Object.keys(object).join(" ");
const keysOf = (schemas) =>
  Object.fromEntries(Object.entries(schemas).map(([name, { shape }]) => [name, fieldsOf(shape)]));

/** The names in the `export { … }` lists of a built file of declarations. */
function declaredIn(file) {
  const lists = readFileSync(join(root, "dist", file), "utf8").match(/(?<=^export (type )?\{)[^}]*/gm);
  return lists
    .join()
    .match(/\b[A-Z]\w*/g)
    .sort();
}

test("the exports and the methods", async () => {
  expect(Object.keys(await import("wakeline")).sort()).toEqual(["WakelineError", "open"]);
  expect(Object.keys(await import("wakeline/client")).sort()).toEqual(["WakelineError", "connect"]);
  const methods = `ingest query stream subscribe putFeatures getFeatures deleteFeature putWatch getEvents
    listFleets listLayers listWatches deleteFleet deleteLayer deleteWatch deleteObject close
    follow putFleet setProps updateWatch putSink listSinks deleteSink deleteFixes promote`.split(/\s+/);
  for (const { db } of [await served(), await embedded()])
    expect(methods.filter((name) => typeof db[name] !== "function")).toEqual([]);
});

test("the exported types", () => {
  expect(declaredIn("protocol/public.d.ts")).toEqual([...surface.types.split(" "), "WakelineError"].sort());
  expect([declaredIn("index.d.ts"), declaredIn("client/index.d.ts")]).toEqual([["OpenOptions"], ["ConnectOptions"]]);
});

test("the options of open()", async () => {
  const { open } = await import("wakeline");
  await expect(open({ unknown: true })).rejects.toThrow(
    /: data, ephemeral, workers, retain, retainFeatures, retainEvents, maxEvents, maxMemory, maxFuture, sinkAllow$/,
  );
});

test("the routes, and the keys of every operation, query, source and watch", () => {
  expect(routes.map(({ method, path }) => `${method} ${path}`)).toEqual(surface.routes);
  expect(keysOf({ ...operationSchemas, ...socketSchemas })).toEqual(surface.operations);
  expect(keysOf(querySchemas)).toEqual(surface.queries);
  expect(source.options.map(({ shape }) => fieldsOf(shape))).toEqual(surface.sources);
  expect(fieldsOf(watchSchema.shape)).toBe(surface.watch);
});

test("the parameters of URLs", async () => {
  const { http } = await served();
  const { paths } = (await http("GET", "/openapi.json")).body;
  const described = routes.flatMap(({ method, path }) => {
    const names = paths[path][method.toLowerCase()].parameters.flatMap((one) => (one.in === "query" ? one.name : []));
    return names.length > 0 ? [[`${method} ${path}`, names.join(" ")]] : [];
  });
  expect(Object.fromEntries(described)).toEqual(surface.urlParameters);
});

test("the codes of errors and of rejected fixes", () => {
  const retryable = Object.keys(errorStatus).filter((code) => new WakelineError(code, "").retryable);
  expect(errorStatus).toEqual(surface.errors);
  expect([retryable.join(" "), rejectionCodes.join(" ")]).toEqual([surface.retryable, surface.rejections]);
});

/** Two vans that drive through a watched square. */
async function twoVans() {
  const { db, http } = await served();
  await db.putFeatures("zones", square);
  await db.putWatch("w", { fleet: "vans", layer: "zones" });
  const track = (id) => [9.5, 10.5, 11.5].map((lon, i) => fix(id, i, lon, 50.5, { speed: 1, heading: 90 }));
  await db.ingest("vans", [...track("a"), ...track("b")]);
  return { db, http };
}

test("the fields of rows, in the order of their columns in CSV", async () => {
  const { db, http } = await twoVans();
  const [vans, zones] = [{ fleet: "vans" }, { layer: "zones" }];
  const left = "leftId leftStart leftEnd";
  const pair = `${left} rightId rightStart rightEnd`;
  const visit = "id feature start end entered left";
  const approach = { type: "closestApproach", left: vans, right: vans, k: 1 };
  const join = { type: "join", left: zones, right: vans, space: "contains" };
  for (const [query, fields] of [
    ...["enters", "leaves", "crosses", "visits"].map((type) => [{ type, ...vans, ...zones }, visit]),
    [{ type: "visits", ...vans, ...zones, groupBy: ["id", "feature"] }, "id feature visits objects duration"],
    ...["fixes", "positions"].map((type) => [{ type, ...vans }, "id t lon lat speed heading"]),
    [{ type: "objects", ...vans }, "id"],
    [{ type: "trips", ...vans }, "id start end fixes distance"],
    [{ type: "stays", ...vans, radius: 1e6, minDuration: 1 }, "id start end lon lat"],
    [{ type: "knn", left: vans, right: vans, k: 1 }, `${pair} rank distance`],
    [{ type: "knn", left: vans, right: vans, k: 1, both: true }, `${pair} rank distance direction`],
    [approach, "leftId rightId rank distance t"],
    [{ ...approach, top: { h: 1, by: "min" } }, "leftId rightId rank distance t score"],
    [join, pair],
    [{ ...join, space: { near: 1 } }, `${pair} distance`],
    [{ ...join, include: ["geometry"] }, `${pair} leftGeometry rightGeometry`],
    [{ ...join, summarize: [{ fn: "count" }, { fn: "mean", field: "speed" }] }, `${left} count mean_speed`],
  ]) {
    const [heading] = (await http("POST", "/v1/query?format=csv", query)).body.split("\n");
    expect(heading.replaceAll(",", " ")).toBe(fields);
    expect(Object.keys((await db.query(query)).rows[0]).sort()).toEqual(fields.split(" ").sort());
  }
});

test("the fields of lists and events", async () => {
  const { db } = await twoVans();
  const lists = await Promise.all([db.listFleets(), db.listLayers(), db.listWatches()]);
  const { events } = await db.getEvents("w");
  expect([...lists.flat(), events[0], events.at(-1)].map((row) => Object.keys(row).sort().join(" "))).toEqual([
    "end fixes name objects start",
    "features name versions",
    "events fleet interpolation kept layer margin name",
    "cursor feature id lat lon t type",
    "cursor feature id lat lon since t type",
  ]);
});

test.each(Object.entries(surface.flags))("the flags of %s, whose help has an example", async (command, flags) => {
  const { stdout } = await wakeline([command, "--help"]);
  expect(stdout.match(/(?<=^ {2})--[\w-]+/gm).join(" ")).toBe(flags);
  expect(stdout).toContain(`Example:\n  wakeline ${command}`);
});

test("every flag of serve is a variable too", async () => {
  const { stdout } = await wakeline(["serve", "--help"]);
  expect(stdout.match(/(?<=env:\s+)\w+/g).join(" ")).toBe(
    surface.flags.serve.replaceAll("--", "WAKELINE_").replaceAll("-", "_").toUpperCase(),
  );
});
