import { defaultInternals } from "../../src/engine/settings.js";
import { seededRandom } from "../../src/simulator/simulator.js";
import { feature, T0 } from "./harness.js";

const CELL = 2 ** 20 / 1e7;

/** Where a world lies, and how far apart its lattice points are. */
const regions = [
  { lon: 10, lat: 50, step: 0.01 },
  { lon: 96 * CELL, lat: 480 * CELL, step: CELL / 4 },
  { lon: 0, lat: 0, step: 0.5 },
  { lon: 180, lat: -17, step: 0.25 },
  { lon: -97.7, lat: 30.2, step: 2e-7 },
  { lon: 20, lat: 86, step: 0.5, lonStep: 22.5 },
  { lon: -150, lat: -82, step: 1, lonStep: 10 },
  { lon: 40, lat: 0, step: 10, lonStep: 20 },
];

export class World {
  constructor(seed) {
    this.seed = seed;
    this.random = seededRandom(seed);
    this.region = regions[seed % regions.length];
  }

  int(below) {
    return Math.floor(this.random() * below);
  }

  chance(share) {
    return this.random() < share;
  }

  pick(list) {
    return list[this.int(list.length)];
  }

  times(count, make) {
    return Array.from({ length: count }, (_, i) => make(i));
  }

  some(list) {
    return list.filter(() => this.chance(0.5));
  }

  shuffled(list) {
    return list
      .map((item) => [this.random(), item])
      .sort(([a], [b]) => a - b)
      .map(([, item]) => item);
  }

  at(column, row) {
    const { lon, lat, step, lonStep = step } = this.region;
    const round = (degrees) => Math.round(degrees * 1e7) / 1e7 + 0;
    const x = lon + column * lonStep;
    const place = [
      round(x > 180 ? x - 360 : x < -180 ? x + 360 : x),
      round(Math.max(-90, Math.min(90, lat + row * step))),
    ];
    return place[0] === 0 && place[1] === 0 ? [1e-7, 0] : place;
  }

  coordinate(reach = 8) {
    return this.chance(0.7) ? this.int(2 * reach + 1) - reach : (this.random() * 2 - 1) * reach;
  }

  position() {
    return this.at(this.coordinate(), this.coordinate());
  }

  /** It often crosses itself. */
  ring(corners = 3 + this.int(5)) {
    const [column, row] = [this.int(9) - 4, this.int(9) - 4];
    const ring = this.times(corners, () => this.at(column + this.coordinate(3), row + this.coordinate(3)));
    return [...ring, ring[0]];
  }

  rectangle() {
    const [west, south, width, height] = [this.int(10) - 7, this.int(10) - 7, 1 + this.int(5), 1 + this.int(5)];
    return [
      [west, south],
      [west + width, south],
      [west + width, south + height],
      [west, south + height],
      [west, south],
    ].map((corner) => this.at(...corner));
  }

  get metresPerStep() {
    return this.region.step * 111_195;
  }

  fence(id, { circles = true, properties = {} } = {}) {
    const kind = this.int(circles ? 8 : 7);
    if (kind === 7)
      return feature(id, "Point", this.position(), { ...properties, radius: this.random() * 4 * this.metresPerStep });
    if (kind === 6) return feature(id, "LineString", this.ring().slice(1), properties);
    if (kind === 5) return feature(id, "MultiPolygon", [[this.ring()], [this.rectangle()]], properties);
    if (kind === 4) return feature(id, "Polygon", [this.rectangle(), this.ring()], properties);
    if (kind === 3 && this.region.lonStep) {
      const round = this.times(9, (i) => [i * 40 - 170, this.at(0, this.coordinate(3))[1]]);
      return feature(id, "Polygon", [round], properties);
    }
    return feature(id, "Polygon", [kind < 2 ? this.rectangle() : this.ring(kind === 2 ? 30 : undefined)], properties);
  }

  /** A whole second, or now and then a millisecond off it. */
  time(seconds = 100) {
    return T0 + this.int(seconds) * 1000 + (this.chance(0.15) ? this.int(3) - 1 : 0);
  }

  /** With `versions`, a feature has up to that many, some with an end. */
  fences(count, { versions = 0, circles = true } = {}) {
    return this.times(count, (i) => {
      if (versions === 0 || this.chance(0.25)) return this.fence(`f${i}`, { circles });
      let last = null;
      return [...new Set(this.times(1 + this.int(versions), () => this.time()))].map((validFrom) => {
        const properties = this.chance(0.3) ? { validFrom, validTo: validFrom + this.int(20) * 1000 } : { validFrom };
        const next = this.fence(`f${i}`, { circles, properties });
        last =
          last && this.chance(0.3) ? { ...last, properties: { ...properties, radius: last.properties.radius } } : next;
        return last;
      });
    }).flat();
  }

  /** In order of object and time. Objects pause, creep and leap. */
  tracks(objects, mostFixes, seconds = 100) {
    return this.times(objects, (object) => {
      let [column, row] = [this.coordinate(), this.coordinate()];
      const pace = this.pick([0.02, 0.3, 1]);
      const times = [...new Set(this.times(1 + this.int(mostFixes), () => this.time(seconds)))].sort((a, b) => a - b);
      return times.map((t) => {
        if (this.chance(pace / 4)) [column, row] = [this.coordinate(), this.coordinate()];
        else if (this.chance(0.8))
          [column, row] = [column, row].map((at) => Math.max(-8, Math.min(8, at + pace * this.coordinate(1))));
        const [lon, lat] = this.at(column, row);
        const fix = { id: ["v", "V", "ü", "1"][object % 4] + object, t, lon, lat };
        if (object % 2 === 0 && this.chance(0.8)) fix.speed = this.int(4000) / 100;
        if (object % 3 === 0 && this.chance(0.8)) fix.heading = this.int(360);
        if (object % 5 < 3 && this.chance(0.8))
          fix.props = { status: this.pick(["free", "busy", 1, true]), load: this.int(5) };
        return fix;
      });
    }).flat();
  }

  window(seconds = 100) {
    const [from, to] = [this.time(seconds), this.time(seconds)].sort((a, b) => a - b);
    return { ...(this.chance(0.7) && { from }), ...(this.chance(0.7) && { to }) };
  }

  /** Some of `ids`, `area` and `where`. */
  filters(fixes) {
    const [[west, low], [east, high], shape] = [
      this.position(),
      this.position(),
      this.fence("area", { circles: false }).geometry,
    ];
    const areas = [
      [west, Math.min(low, high), east, Math.max(low, high)],
      shape,
      { center: this.position(), radius: this.random() * 6 * this.metresPerStep },
    ];
    const wheres = [
      { status: "free" },
      { speed: { gte: 10, lt: 30 } },
      { status: { in: [1, "busy"] }, load: { ne: 2 } },
      { heading: { lte: 180 } },
      { status: { gt: "c" } },
    ];
    return {
      ...(this.chance(0.3) && { ids: [...this.some([...new Set(fixes.map(({ id }) => id))]), "nobody"] }),
      ...(this.chance(0.5) && { area: this.pick(areas) }),
      ...(this.chance(0.4) && { where: this.pick(wheres) }),
    };
  }

  /** Engine settings that put slice boundaries everywhere. */
  tuning() {
    return {
      headFixes: this.pick([7, 50, 400, 10_000]),
      directoryFixes: this.pick([1, 1, 10_000]),
      sliceFixes: this.pick([100, 1000, 100_000]),
      ...(this.seed % 3 === 0 && { joinTuning: { ...defaultInternals.joinTuning, fewOutlines: 0 } }),
    };
  }

  /** For odd seeds, gives a layer so many past features that it puts all further dated ones into side grids. */
  async maybeStream(db, layer) {
    if (this.seed % 2 === 0) return;
    const past = (id) => ({
      type: "Feature",
      id: `past ${id}`,
      properties: { radius: 1, validFrom: 0, validTo: 1 },
      geometry: { type: "Point", coordinates: [1, 1] },
    });
    for (let write = 0; write < 8; write++)
      await db.putFeatures(layer, { type: "FeatureCollection", features: this.times(32, (i) => past(32 * write + i)) });
  }

  batches(fixes) {
    const batches = [];
    for (let at = 0; at < fixes.length; at += batches.at(-1).length)
      batches.push(fixes.slice(at, at + 1 + this.int(fixes.length / 4)));
    return batches;
  }

  /** Writes fixes by object, by time or shuffled, some of them twice. */
  async load({ db, engine }, fleet, fixes) {
    const ordered = this.pick([fixes, fixes.toSorted((a, b) => a.t - b.t), this.shuffled(fixes)]);
    for (const batch of this.batches(ordered)) {
      await db.ingest(fleet, batch);
      if (this.chance(0.2))
        await db.ingest(
          fleet,
          this.some(batch).map((fix) => ({ ...fix, lat: 1 })),
        );
      if (this.chance(0.2)) await engine.compact();
    }
  }
}

export const seeds = (count) => Array.from({ length: Number(process.env.SEEDS ?? count) }, (_, i) => i + 1);
