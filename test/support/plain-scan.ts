// What the topological queries mean, with no index: every fix against every edge, in exact integers.
import { readGeometry } from "../../src/geometry/geojson.js";
import { CIRCLE, POLYGON } from "../../src/geometry/shape.js";

const e7 = (degrees) => BigInt(Math.round(degrees * 1e7));
const TURN = e7(360);
export const byText = (a, b) => (a < b ? -1 : a > b ? 1 : 0);

const radians = (degrees) => (degrees * Math.PI) / 180;

export function haversine(from, to) {
  const φ1 = radians(from[1]);
  const φ2 = radians(to[1]);
  const Δλ = radians(to[0] - from[0]);
  const a = Math.sin((φ2 - φ1) / 2) ** 2 + Math.cos(φ1) * Math.cos(φ2) * Math.sin(Δλ / 2) ** 2;
  return 2 * 6_371_008.8 * Math.asin(Math.min(1, Math.sqrt(a)));
}

export function partsOf(geometry, radius) {
  return readGeometry(geometry, radius).shape.map(({ kind, coords, radiusM }) => {
    const edges = [];
    for (let i = 0; i + 3 < coords.length; i += 2)
      if (!Number.isNaN(coords[i] + coords[i + 2])) edges.push(Array.from(coords.subarray(i, i + 4), BigInt));
    return { kind, edges, radiusM };
  });
}

/** The point is (x / scale, y / scale). */
function coversScaled(parts, x, y, scale) {
  return parts.some(({ kind, edges, radiusM }) => {
    const degrees = (units) => Number(units) / 1e7;
    if (kind === CIRCLE)
      return (
        haversine(edges[0].slice(0, 2).map(degrees), [degrees(x) / Number(scale), degrees(y) / Number(scale)]) <=
        radiusM
      );
    let inside = false;
    for (const edge of edges) {
      const [ax, ay, bx, by] = edge.map((value) => value * scale);
      if ((x < ax && x < bx) || (x > ax && x > bx)) continue;
      const side = (bx - ax) * (y - ay) - (by - ay) * (x - ax);
      if (side === 0n && (y - ay) * (y - by) <= 0n) return true;
      if (ax > x !== bx > x && side > 0n === bx > ax) inside = !inside;
    }
    return inside && kind === POLYGON;
  });
}

export const covers = (parts, { lon, lat }) => coversScaled(parts, e7(lon), e7(lat), 1n);

/** For each feature id, its versions with the lifespans that they end up with. */
export function timelinesOf(features) {
  const timelines = new Map();
  for (const { id, geometry, properties } of features) {
    const version = {
      from: properties.validFrom ?? -Infinity,
      to: properties.validTo ?? Infinity,
      parts: partsOf(geometry, properties.radius),
    };
    timelines.set(
      id,
      [...(timelines.get(id) ?? []), version].sort((a, b) => a.from - b.from),
    );
  }
  for (const versions of timelines.values())
    for (const [i, version] of versions.entries())
      version.to = Math.min(version.to, (versions[i + 1]?.from ?? Infinity) - 1);
  return timelines;
}

export const isInside = (versions, fix) =>
  versions.some(({ from, to, parts }) => from <= fix.t && fix.t <= to && covers(parts, fix));

export function tracksOf(fixes) {
  const tracks = new Map();
  for (const fix of fixes.toSorted((a, b) => byText(a.id, b.id) || a.t - b.t))
    tracks.set(fix.id, [...(tracks.get(fix.id) ?? []), fix]);
  return tracks;
}

/** The step from a to b as alternating instants and open stretches, each wholly inside or outside. */
function piecesOfStep(a, b, versions) {
  const [ax, ay, dy, duration] = [e7(a.lon), e7(a.lat), e7(b.lat) - e7(a.lat), BigInt(b.t - a.t)];
  const apart = e7(b.lon) - ax;
  const dx = apart > TURN / 2n ? apart - TURN : apart < -TURN / 2n ? apart + TURN : apart;
  const shares = [
    [0n, 1n],
    [1n, 1n],
  ];
  const note = (top, bottom) =>
    bottom !== 0n &&
    top * bottom > 0n &&
    top / bottom < 1n &&
    shares.push(bottom < 0n ? [-top, -bottom] : [top, bottom]);
  for (const { from, to, parts } of versions.filter(({ from, to }) => from <= b.t && to >= a.t)) {
    for (const end of [from, to]) if (Number.isFinite(end)) note(BigInt(end - a.t), duration);
    for (const [px, py, qx, qy] of parts.flatMap(({ edges }) => edges)) {
      for (const x of dx === apart ? [ax] : [ax, ax + apart - dx]) {
        const across = dx * (qy - py) - dy * (qx - px);
        const [sideP, sideQ] = [dx * (py - ay) - dy * (px - x), dx * (qy - ay) - dy * (qx - x)];
        if (across !== 0n && sideP * sideQ <= 0n) note((px - x) * (qy - py) - (py - ay) * (qx - px), across);
        else if (sideP === 0n)
          for (const [vx, vy] of [
            [px, py],
            [qx, qy],
          ])
            note((vx - x) * dx + (vy - ay) * dy, dx * dx + dy * dy);
      }
    }
  }
  shares.sort(([p, q], [r, s]) => Number(p * s - r * q));
  const insideAt = ([top, bottom]) => {
    const x = ax * bottom + top * dx;
    const wrapped = x > (TURN / 2n) * bottom ? x - TURN * bottom : x < (-TURN / 2n) * bottom ? x + TURN * bottom : x;
    const isAlive = ({ from, to }) =>
      (!Number.isFinite(from) || BigInt(from - a.t) * bottom <= top * duration) &&
      (!Number.isFinite(to) || top * duration <= BigInt(to - a.t) * bottom);
    return versions.some(
      (version) => isAlive(version) && coversScaled(version.parts, wrapped, ay * bottom + top * dy, bottom),
    );
  };
  const distinct = shares.filter(([p, q], i) => i === 0 || p * shares[i - 1][1] !== shares[i - 1][0] * q);
  const instants = distinct.map((share) => ({
    t: a.t + (Number(share[0]) / Number(share[1])) * (b.t - a.t),
    inside: insideAt(share),
  }));
  return instants.flatMap((instant, i) => {
    if (i === 0) return [];
    const [[p, q], [r, s], before] = [distinct[i - 1], distinct[i], instants[i - 1]];
    const bridges =
      before.inside &&
      instant.inside &&
      instant.t - before.t < 1.001 &&
      versions.some(({ to }) => Math.abs(to - before.t) < 1e-3);
    const between = bridges || insideAt([p * s + r * q, 2n * q * s]);
    return [{ t: before.t, inside: between }, instant];
  });
}

function visitsOfTrack(track, versions, { from = -Infinity, to = Infinity, interpolation, maxGap = Infinity }) {
  const isLinear = (a, b) => interpolation === "linear" && a && b && b.t - a.t <= maxGap;
  const within = track.filter(({ t }) => t >= from && t < to);
  const used = [track.findLast(({ t }) => t < from) ?? [], within].flat();
  const after = track.find(({ t }) => t >= to);
  if (isLinear(used.at(-1), after)) used.push(after);
  else if (within.length === 0) return [];

  const states = used.flatMap((fix, i) =>
    isLinear(used[i - 1], fix)
      ? piecesOfStep(used[i - 1], fix, versions)
      : { t: fix.t, inside: isInside(versions, fix) },
  );
  const visits = [];
  states.forEach(({ t, inside }, i) => {
    if (inside && !states[i - 1]?.inside)
      visits.push({ start: Math.round(t), end: used.at(-1).t, entered: i > 0, left: false });
    if (!inside && states[i - 1]?.inside) Object.assign(visits.at(-1), { end: Math.round(t), left: true });
  });
  return visits
    .filter(({ start, end }) => start < to && end >= from && from < to)
    .map(({ start, end, entered, left }) => ({
      start: Math.max(start, from),
      end: Math.min(end, to),
      entered: entered && start >= from,
      left: left && end < to,
    }));
}

export function scanVisits(fixes, features, query) {
  const timelines = [...timelinesOf(features)].filter(([id]) => query.features?.includes(id) ?? true);
  const tracks = [...tracksOf(fixes)].filter(([id]) => query.ids?.includes(id) ?? true);
  return tracks
    .flatMap(([id, track]) =>
      timelines.flatMap(([feature, versions]) =>
        visitsOfTrack(track, versions, query).map((visit) => ({ id, feature, ...visit })),
      ),
    )
    .filter(
      ({ entered, left }) => ({ visits: true, enters: entered, leaves: left, crosses: entered && left })[query.type],
    )
    .sort((a, b) => byText(a.id, b.id) || a.start - b.start || byText(a.feature, b.feature));
}

export function passesWhere({ speed, heading, props }, where = {}) {
  return Object.entries(where).every(([field, condition]) => {
    const value = { ...props, speed, heading }[field];
    const ordered = (operand, holds) => typeof value === typeof operand && holds;
    return Object.entries(typeof condition === "object" ? condition : { eq: condition }).every(
      ([op, x]) =>
        value !== undefined &&
        {
          eq: value === x,
          ne: value !== x,
          lt: ordered(x, value < x),
          lte: ordered(x, value <= x),
          gt: ordered(x, value > x),
          gte: ordered(x, value >= x),
          in: x.includes?.(value),
        }[op],
    );
  });
}

export function areaTest(area) {
  if (!area) return () => true;
  if (area.center) return ({ lon, lat }) => haversine(area.center, [lon, lat]) <= area.radius;
  if (!Array.isArray(area)) {
    const parts = partsOf(area);
    return (fix) => covers(parts, fix);
  }
  const [west, south, east, north] = area;
  const isBetween = (lon) => (west <= east ? lon >= west && lon <= east : lon >= west || lon <= east);
  return ({ lon, lat }) =>
    lat >= south && lat <= north && (isBetween(lon) || (Math.abs(lon) === 180 && isBetween(-lon)));
}
