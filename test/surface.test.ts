// What users' programs rely on. These lists, and fixtures/surface.json, may grow and must never shrink.
import { expect, test } from "vitest";
import { operationSchemas } from "../src/protocol/operations.js";
import { querySchemas } from "../src/protocol/queries.js";
import { routes } from "../src/server/routes.js";
import { socketSchemas } from "../src/server/socket.js";
import surface from "./fixtures/surface.json";
import { embedded, served, wakeline } from "./support/harness.js";

const keysOf = (schemas) =>
  Object.fromEntries(Object.entries(schemas).map(([name, { shape }]) => [name, Object.keys(shape).join(" ")]));

test("the exports and the methods", async () => {
  expect(Object.keys(await import("wakeline")).sort()).toEqual(["WakelineError", "open"]);
  expect(Object.keys(await import("wakeline/client")).sort()).toEqual(["WakelineError", "connect"]);
  const methods = `ingest query stream subscribe putFeatures getFeatures deleteFeature putWatch getEvents
    listFleets listLayers listWatches deleteFleet deleteLayer deleteWatch deleteObject close`.split(/\s+/);
  for (const { db } of [await served(), await embedded()])
    expect(methods.filter((name) => typeof db[name] !== "function")).toEqual([]);
});

test("the routes, and the keys of every operation and query", () => {
  expect(routes.map(({ method, path }) => `${method} ${path}`)).toEqual(surface.routes);
  expect(keysOf({ ...operationSchemas, ...socketSchemas })).toEqual(surface.operations);
  expect(keysOf(querySchemas)).toEqual(surface.queries);
});

test.each(Object.entries(surface.flags))("the flags of %s, whose help has an example", async (command, flags) => {
  const { stdout } = await wakeline([command, "--help"]);
  expect(stdout.match(/(?<=^ {2})--[\w-]+/gm).join(" ")).toBe(flags);
  expect(stdout).toContain(`Example:\n  wakeline ${command}`);
});
