// Sources and distances with no index, for the joins' property tests.
import { collection } from "./harness.js";
import { areaTest, byText, covers, haversine, partsOf, passesWhere, tracksOf } from "./plain-scan.js";

const pointOf = ({ lon, lat }) => ({ type: "Point", coordinates: [lon, lat] });

export function episodesOf(track, source) {
  const episodes = [];
  for (let first = 0; first < track.length; ) {
    let end = first + 1;
    const goesOn = (fix) =>
      source.as === "stays"
        ? haversine(pointOf(track[first]).coordinates, pointOf(fix).coordinates) <= source.radius
        : fix.t - track[end - 1].t <= source.maxGap;
    while (end < track.length && goesOn(track[end])) end++;
    const isEpisode = source.as !== "stays" || track[end - 1].t - track[first].t >= source.minDuration;
    if (isEpisode) episodes.push(track.slice(first, end));
    first = isEpisode ? end : first + 1;
  }
  return episodes;
}

/** A source's items in order. A stay has its fixes here, and no geometry. */
export function itemsOf(source, fixes, features) {
  if (!source.fleet) {
    const ordered = features.toSorted((a, b) => byText(a.id, b.id) || a.properties.validFrom - b.properties.validFrom);
    return ordered
      .map(({ id, geometry, properties }, i) => {
        const nextMs = ordered[i + 1]?.id === id ? ordered[i + 1].properties.validFrom : Infinity;
        return {
          id,
          start: properties.validFrom ?? -Infinity,
          end: Math.min(properties.validTo ?? Infinity, nextMs - 1),
          geometry,
          fields: properties,
        };
      })
      .filter(
        ({ id, start, end }) => (source.features?.includes(id) ?? true) && !(source.at < start || source.at > end),
      );
  }
  const isInArea = areaTest(source.area);
  const passes = (fix) => (source.ids?.includes(fix.id) ?? true) && isInArea(fix) && passesWhere(fix, source.where);
  const itemOf = (own, geometry = pointOf(own[0])) => ({
    id: own[0].id,
    start: own[0].t,
    end: own.at(-1).t,
    geometry,
    own,
    fields: { ...own[0].props, speed: own[0].speed },
  });
  return [...tracksOf(fixes.filter(({ t }) => !(t < source.from || t >= source.to || t > source.at))).values()].flatMap(
    (track) => {
      if (!source.as || source.as === "positions")
        return (source.as ? track.slice(-1) : track).filter(passes).map((fix) => itemOf([fix]));
      return episodesOf(track, source)
        .filter((own) => own.some(passes))
        .map((own) => {
          if (source.as === "tripStarts" || source.as === "tripEnds")
            return itemOf([own.at(source.as === "tripEnds" ? -1 : 0)]);
          const moves = own.some(({ lon, lat }) => lon !== own[0].lon || lat !== own[0].lat);
          return itemOf(
            own,
            moves ? { type: "LineString", coordinates: own.map((fix) => pointOf(fix).coordinates) } : undefined,
          );
        });
    },
  );
}

/** A random source, of points only or of any geometry. */
export function randomSource(world, fixes, features, kinds) {
  const kind = world.pick(kinds);
  if (kind === "layer" || kind === "geojson") {
    const choice = world.chance(0.3) ? { at: world.time() } : { allVersions: true };
    return {
      ...(kind === "layer" ? { layer: "layer" } : { geojson: collection(features) }),
      ...choice,
      ...(world.chance(0.2) && { features: world.some(features.map(({ id }) => id)) }),
    };
  }
  const source = { fleet: "fleet", ...(world.chance(0.4) && world.filters(fixes)) };
  if (kind === "positions") return { ...source, as: kind, at: world.window().to };
  return { ...source, ...(world.chance(0.3) && world.window()), ...(kind !== "fixes" && { as: kind, maxGap: 4000 }) };
}

/** The least of a function on 0..1: the best of some samples, then narrowed down around each dip. */
export function minimise(valueAt, samples = 12) {
  const values = Array.from({ length: samples + 1 }, (_, i) => valueAt(i / samples));
  let least = Math.min(...values);
  values.forEach((value, i) => {
    if (values[i - 1] <= value || values[i + 1] < value) return;
    let [low, high] = [Math.max(0, i - 1) / samples, Math.min(samples, i + 1) / samples];
    for (let round = 0; round < 44; round++) {
      const [a, b] = [low + (high - low) * 0.49, low + (high - low) * 0.51];
      if (valueAt(a) < valueAt(b)) high = b;
      else low = a;
    }
    least = Math.min(least, valueAt(low));
  });
  return least;
}

const prepared = new WeakMap();

function prepare(item) {
  if (!prepared.has(item)) {
    const parts = partsOf(item.geometry);
    const edges = parts.flatMap((part) => part.edges);
    const inDegrees = edges.map((edge) => edge.map((value) => Number(value) / 1e7));
    prepared.set(item, {
      parts,
      edges,
      inDegrees,
      radius: (item.geometry.type === "Point" && !item.own && item.fields.radius) || 0,
    });
  }
  return prepared.get(item);
}

function edgesCross([ax, ay, bx, by], [cx, cy, dx, dy]) {
  const side = (px, py, qx, qy, x, y) => (qx - px) * (y - py) - (qy - py) * (x - px);
  return (
    side(ax, ay, bx, by, cx, cy) * side(ax, ay, bx, by, dx, dy) < 0n &&
    side(cx, cy, dx, dy, ax, ay) * side(cx, cy, dx, dy, bx, by) < 0n
  );
}

function meet(a, b) {
  const vertices = ({ inDegrees }) =>
    inDegrees
      .flatMap(([ax, ay, bx, by]) => [
        { lon: ax, lat: ay },
        { lon: bx, lat: by },
      ])
      .filter(({ lon }) => Math.abs(lon) <= 180);
  const holds = (outer, inner) => vertices(inner).some((vertex) => covers(outer.parts, vertex));
  return a.edges.some((edge) => b.edges.some((other) => edgesCross(edge, other))) || holds(a, b) || holds(b, a);
}

const along = ([ax, ay, bx, by], share) => [ax + share * (bx - ax), ay + share * (by - ay)];
const isDot = ([ax, ay, bx, by]) => ax === bx && ay === by;
const toEdge = (place, edge) =>
  isDot(edge) ? haversine(place, edge) : minimise((share) => haversine(place, along(edge, share)));

/** Metres between two items, trying every pair of edges that a rough bound leaves in. */
export function itemsApart(left, right) {
  const [a, b] = [prepare(left), prepare(right)];
  if (meet(a, b)) return 0;
  const reach = ([ax, ay, bx, by]) => Math.hypot(bx - ax, by - ay) * 55_600;
  const pairs = a.inDegrees.flatMap((edge) =>
    b.inDegrees.map((other) => [
      haversine(along(edge, 0.5), along(other, 0.5)) - reach(edge) - reach(other),
      edge,
      other,
    ]),
  );
  let least = Infinity;
  for (const [bound, edge, other] of pairs.sort(([p], [q]) => p - q)) {
    if (bound < least)
      least = Math.min(
        least,
        isDot(edge) ? toEdge(edge, other) : minimise((share) => toEdge(along(edge, share), other), 4),
      );
  }
  return Math.max(0, least - a.radius - b.radius);
}

export function itemsMeet(left, right) {
  const [a, b] = [prepare(left), prepare(right)];
  return a.radius + b.radius > 0 ? itemsApart(left, right) === 0 : meet(a, b);
}

export const open = (ms) => (Number.isFinite(ms) ? ms : null);
export const pairOf = (left, right) => ({
  leftId: left.id,
  leftStart: open(left.start),
  leftEnd: open(left.end),
  rightId: right.id,
  rightStart: open(right.start),
  rightEnd: open(right.end),
});
