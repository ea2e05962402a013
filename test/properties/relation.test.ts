import { expect, test } from "vitest";
import { collection, embedded, feature } from "../support/harness.js";
import { itemsApart, itemsMeet, itemsOf, open as openEnd, pairOf, randomSource } from "../support/plain-items.js";
import { passesWhere } from "../support/plain-scan.js";
import { seeds, World } from "../support/worlds.js";

const strategies = [undefined, "broadcast left", "broadcast right", "regular grid", "quadtree"];

const allen = {
  intersects: (a, b, c, d) => a <= d && c <= b,
  equals: (a, b, c, d) => a === c && b === d,
  during: (a, b, c, d) => c < a && b < d,
  starts: (a, b, c, d) => a === c && b < d,
  finishes: (a, b, c, d) => b === d && c < a,
  meets: (_a, b, c) => b === c,
  overlaps: (a, b, c, d) => a < c && c < b && b < d,
  near: (a, b, c, d, gap) => Math.max(c - b, a - d) <= gap,
  nearBefore: (_a, b, c, _d, gap) => c - b > 0 && c - b <= gap,
};
const inverses = {
  contains: "during",
  startedBy: "starts",
  finishedBy: "finishes",
  metBy: "meets",
  overlappedBy: "overlaps",
  nearAfter: "nearBefore",
};
const timeRelations = [...Object.keys(allen), ...Object.keys(inverses)].map((name) =>
  name.startsWith("near") ? { [name]: 3000 } : name,
);

function holdsInTime(relation, left, right) {
  const [name, gap] = typeof relation === "string" ? [relation] : Object.entries(relation)[0];
  const [first, second] = inverses[name] ? [right, left] : [left, right];
  return allen[inverses[name] ?? name](first.start, first.end, second.start, second.end, gap);
}

function nestedLoop(lefts, rights, { space, time, on = [], excludeSelf }) {
  const compares = (left, right, { left: own, right: other, op = "eq" }) =>
    right.fields[other] !== undefined &&
    passesWhere({ props: { value: left.fields[own] } }, { value: { [op]: right.fields[other] } });
  const isNear = (left, right) => Math.round(itemsApart(left, right) * 1000) <= space.near * 1000;
  return lefts.map((left) => [
    left,
    rights.filter(
      (right) =>
        !(excludeSelf && left.id === right.id) &&
        (!time || holdsInTime(time, left, right)) &&
        on.every((condition) => compares(left, right, condition)) &&
        (!space || (space.near ? isNear(left, right) : itemsMeet(left, right))),
    ),
  ]);
}

const summarize = [
  { fn: "count" },
  ...["count", "sum", "mean", "min", "max", "range", "stddev", "var", "any"].map((fn) => ({ fn, field: "load" })),
];

function summaryOf(left, matches) {
  const loads = matches.flatMap(({ fields }) => fields.load ?? []);
  const sum = loads.reduce((a, b) => a + b, 0);
  const variance = loads.reduce((squares, load) => squares + (load - sum / loads.length) ** 2, 0) / (loads.length - 1);
  const from = (least, value) => (loads.length < least ? null : expect.closeTo(value, 9));
  const [min, max] = [Math.min(...loads), Math.max(...loads)];
  const extremes = {
    min_load: from(1, min),
    max_load: from(1, max),
    range_load: from(1, max - min),
    any_load: loads[0] ?? null,
  };
  const sums = {
    count_load: loads.length,
    sum_load: from(1, sum),
    mean_load: from(1, sum / loads.length),
    var_load: from(2, variance),
    stddev_load: from(2, Math.sqrt(variance)),
  };
  return {
    leftId: left.id,
    leftStart: openEnd(left.start),
    leftEnd: openEnd(left.end),
    count: matches.length,
    ...sums,
    ...extremes,
  };
}

async function expectNestedLoop({ db, engine }, query, fixes, features) {
  const [lefts, rights] = [query.left, query.right].map((source) => itemsOf(source, fixes, features));
  const has = (items, field) => items.length === 0 || items.some(({ fields }) => fields[field] !== undefined);
  if (!(query.on ?? []).every(({ left, right }) => has(lefts, left) && has(rights, right)))
    return expect(db.query(query)).rejects.toThrow("no item");
  const matched = nestedLoop(lefts, rights, query).filter(([, matches]) => matches.length > 0 || query.keepUnmatched);
  const pairs = matched.flatMap(([left, matches]) =>
    (matches.length > 0 ? matches : [{ id: null }]).map((right) => pairOf(left, right)),
  );
  for (const forced of query.space ? strategies : [undefined]) {
    const what = `${forced} ${JSON.stringify(query)}`;
    engine.settings.joinTuning = {
      forced,
      broadcastBytes: Infinity,
      sortedFromShapes: forced ? 0 : Infinity,
      gridFromPoints: forced ? Infinity : 1,
    };
    expect(
      JSON.stringify((await db.query(query)).rows.map(({ distance, ...pair }) => pair)) === JSON.stringify(pairs),
      what,
    ).toBe(true);
    if (has(rights, "load"))
      expect((await db.query({ ...query, summarize })).rows, what).toEqual(matched.map((group) => summaryOf(...group)));
  }
}

async function worldOf(seed, objects, mostFixes, fences) {
  const world = new World(seed);
  const open = await embedded({ workers: 1 + world.int(2) });
  // A depot, where many fixes are at one spot.
  const [lon, lat] = world.at(1, 1);
  const fixes = world.tracks(objects, mostFixes, 30).map((fix) => (world.chance(0.25) ? { ...fix, lon, lat } : fix));
  const features = world
    .fences(fences, { versions: 3 })
    .filter(({ geometry }) => JSON.stringify(geometry).length < 400);
  for (const { properties } of features)
    Object.assign(properties, { load: world.int(5), status: world.pick(["free", "busy"]) });
  await open.db.ingest("fleet", fixes);
  await open.db.putFeatures("layer", collection(features));
  const extras = () => ({
    ...(world.chance(0.4) && {
      on: world.times(1 + world.int(2), () => ({
        left: world.pick(["load", "status"]),
        right: world.pick(["load", "load", "status"]),
        op: world.pick(["eq", "eq", "ne", "lt", "lte", "gt", "gte"]),
      })),
    }),
    ...(world.chance(0.4) && { excludeSelf: true }),
    ...(world.chance(0.3) && { keepUnmatched: true }),
  });
  return { world, open, fixes, features, extras, source: (...kinds) => randomSource(world, fixes, features, kinds) };
}

test.each(seeds(16))("joins in space match a nested loop under every strategy (seed %i)", async (seed) => {
  const { world, open, fixes, features, extras, source } = await worldOf(seed, 10, 20, 8);
  const near = { near: Math.ceil(world.metresPerStep * 1234) / 1000 };
  const cases = [
    ["fixes", "fixes", near],
    ["fixes", "fixes", "intersects"],
    ["layer", "fixes", "intersects"],
    ["fixes", "layer", "intersects"],
    ["trips", "layer", "intersects"],
    ["positions", "layer", near],
  ];
  for (const [left, right, space] of cases) {
    const query = {
      type: "join",
      left: source(left),
      right: source(right),
      space,
      ...extras(),
      ...(world.chance(0.4) && { time: world.pick(["intersects", { near: 5000 }]) }),
    };
    await expectNestedLoop(open, query, fixes, features);
  }
});

test.each(seeds(8))("joins in time and on properties match a nested loop (seed %i)", async (seed) => {
  const { world, open, fixes, features, extras, source } = await worldOf(seed, 12, 20, 10);
  const kinds = ["fixes", "trips", "trips", "layer"];
  for (const time of [...timeRelations, ...world.times(6, () => undefined)]) {
    const on = time
      ? undefined
      : [{ left: "load", right: "load", op: world.pick(["eq", "ne", "lt", "lte", "gt", "gte"]) }];
    await expectNestedLoop(
      open,
      { type: "join", left: source(...kinds), right: source(...kinds), time, on, ...extras() },
      fixes,
      features,
    );
  }
});

test.each(seeds(8))("the strategies agree on every relation, for invalid rings too (seed %i)", async (seed) => {
  const { world, open, features } = await worldOf(seed, 6, 20, 8);
  const dots = world.times(3, (i) =>
    feature(
      `dots${i}`,
      "MultiPoint",
      world.times(2, () => world.position()),
    ),
  );
  const shapes = { geojson: collection([...features, ...dots]), allVersions: true };
  for (const [left, right] of [
    [{ fleet: "fleet" }, shapes],
    [shapes, { fleet: "fleet" }],
    [shapes, shapes],
  ]) {
    for (const space of ["equals", "contains", "within", "touches", "crosses", "overlaps"]) {
      const answers = [];
      for (const forced of strategies.slice(1, 4)) {
        open.engine.settings.joinTuning = { forced, broadcastBytes: Infinity };
        answers.push((await open.db.query({ type: "join", left, right, space })).rows);
      }
      expect(answers.slice(1), space).toEqual([answers[0], answers[0]]);
    }
  }
});
