import { expect, test } from "vitest";
import { examples } from "../../src/console/model/examples.js";
import { answerOf } from "../../src/server/answers.js";
import { routes } from "../../src/server/routes.js";
import { fix, served, square, T0, temporaryDirectory } from "../support/harness.js";
import { receiver } from "../support/receiver.js";

const fixes = ["a", "b"].flatMap((id) =>
  [9.5, 10.5, 10.5, 11.5].map((lon, i) => fix(id, 600 * i, lon, 50.5, { speed: 1, props: { load: i } })),
);
const setting = { fleet: "vans", layer: "zones", center: [10.5, 50.5], ago: () => new Date(T0 + 1).toISOString() };

test("every answer is as /openapi.json describes it, with no field beyond that", async () => {
  const internals = { archive: { url: temporaryDirectory(), everyMs: 600_000 } };
  const [{ http, url }, hook, seen] = [await served({ internals }), await receiver(), new Set()];
  await served({ replicaOf: { url } });
  const names = { fleet: "vans", layer: "zones", name: "w", watch: "w", object: "a", feature: "square" };
  const check = async (route, body, search = "") => {
    const [method, path] = route.split(" ");
    const answer = await http(method, path.replace(/\{(\w+)\}/g, (_, key) => names[key]) + search, body);
    const { json, others } = answerOf(method, path);
    expect([route, answer.status]).toEqual([route, 200]);
    if (json) expect(json.parse(answer.body), route).toEqual(answer.body);
    else expect(others).toContain(answer.headers.get("content-type").split(";")[0]);
    seen.add(route);
    return answer.body;
  };
  await check("PUT /v1/fleets/{fleet}", { carry: ["load"], reorder: 0 });
  await check("POST /v1/layers/{layer}/features", square);
  await check("PUT /v1/watches/{name}", { fleet: "vans", layer: "zones", include: ["props", "featureProps"] });
  await check("PATCH /v1/watches/{name}", { dwell: "1m" });
  await check("PUT /v1/sinks/{name}", { watch: "w", url: hook.url });
  await check("POST /v1/fleets/{fleet}/fixes", [...fixes, { id: "bad" }]);
  await check("PATCH /v1/fleets/{fleet}/objects/{object}", { props: { load: 9 } });
  const pair = { left: { fleet: "vans" }, right: { fleet: "vans" }, include: ["props", "geometry"] };
  for (const query of [
    ...Object.values(examples).map(([, queryOf]) => queryOf(setting)),
    {
      type: "join",
      ...pair,
      space: { near: 1 },
      time: "meets",
      on: [{ left: "load", right: "load", op: "gt" }],
      keepUnmatched: true,
    },
    { type: "knn", ...pair, k: 1, both: true, explain: true, limit: 3 },
    { type: "trips", fleet: "vans", groupBy: ["day"] },
  ])
    await check("POST /v1/query", query);
  await check("GET /v1/query", undefined, `?q=${encodeURIComponent('{"type":"fixes","fleet":"vans"}')}`);
  for (const method of ["GET", "POST"])
    await check(`${method} /v1/fleets/{fleet}/osmand`, undefined, "?id=c&lat=1&lon=1");
  await check("POST /v1/fleets/{fleet}/owntracks", { _type: "location", tid: "d", lat: 1, lon: 1, tst: T0 / 1000 });
  await check("POST /v1/promote");
  const all = ["GET /healthz", "GET /readyz", ...routes.map(({ method, path }) => `${method} ${path}`)];
  for (const route of all.filter((one) => one.startsWith("GET") && !seen.has(one) && one !== "GET /v1/cluster"))
    await check(route);
  for (const route of all.filter((one) => one.startsWith("DELETE")).reverse())
    await check(route, undefined, route.endsWith("fixes") ? "?to=1" : "");
  expect(all.filter((route) => !seen.has(route))).toEqual(["GET /v1/cluster"]);
  const { paths } = (await http("GET", "/openapi.json")).body;
  for (const operation of Object.values(paths).flatMap(Object.values))
    expect(Object.keys(operation.responses[200].content)).not.toEqual([]);
});
