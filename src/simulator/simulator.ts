import type { Fix } from "../protocol/fixes.js";

/** Uniform numbers in [0, 1) that follow from the seed alone. */
export function seededRandom(seed: number): () => number {
  let state = seed | 0;
  return () => {
    // A Weyl sequence, with its bits mixed as a hash function's finaliser mixes them.
    state = (state + 0x9e3779b9) | 0;
    let mixed = Math.imul(state ^ (state >>> 16), 0x21f0aaad);
    mixed = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97);
    return ((mixed ^ (mixed >>> 15)) >>> 0) / 2 ** 32;
  };
}

export function gaussian(random: () => number): number {
  return Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());
}

type Place = [lon: number, lat: number];

/** Houston, Dallas, San Antonio, Austin, Fort Worth, El Paso, Corpus Christi and Lubbock, the larger ones more often. */
const cities: Place[] = [
  [-95.37, 29.76],
  [-95.37, 29.76],
  [-95.37, 29.76],
  [-96.8, 32.78],
  [-96.8, 32.78],
  [-98.49, 29.42],
  [-98.49, 29.42],
  [-97.74, 30.27],
  [-97.74, 30.27],
  [-97.33, 32.76],
  [-106.3, 31.8],
  [-97.55, 27.8],
  [-101.86, 33.58],
];
/** Boxes that together are roughly Texas, as west, south, east and north. */
const countryside = [
  [-103, 29.9, -94.1, 33.6],
  [-103, 29.9, -94.1, 33.6],
  [-103, 29.9, -94.1, 33.6],
  [-100, 27.6, -97.3, 29.9],
  [-103, 33.6, -100, 36.5],
  [-105, 30.7, -103, 32],
];

const CITY_SHARE = 0.6;
const CITY_SPREAD_DEGREES = 0.15;
const METRES_PER_DEGREE = 111_195;
/** A degree of longitude in Texas, as a share of one of latitude. */
const LON_SCALE = 0.86;

/** A place in Texas: around a city more often than not. */
export function placeInTexas(random: () => number): Place {
  if (random() < CITY_SHARE) {
    const [lon, lat] = cities[Math.floor(random() * cities.length)];
    return [lon + gaussian(random) * CITY_SPREAD_DEGREES, lat + gaussian(random) * CITY_SPREAD_DEGREES];
  }
  const [west, south, east, north] = countryside[Math.floor(random() * countryside.length)];
  return [west + random() * (east - west), south + random() * (north - south)];
}

/** Vehicles that drive from one place near their home to the next, at 5 to 25 m/s. */
export class Simulator {
  readonly ids: string[];
  readonly lon: Float64Array;
  readonly lat: Float64Array;
  private readonly homes: Place[];
  /** Metres a second, and the seconds left on the present leg. */
  private readonly east: Float32Array;
  private readonly north: Float32Array;
  private readonly secondsLeft: Float32Array;
  private readonly random: () => number;

  constructor(objects: number, seed: number, place: (random: () => number) => Place = placeInTexas) {
    const digits = String(objects - 1).length;
    this.random = seededRandom(seed);
    this.ids = Array.from({ length: objects }, (_, i) => `van-${String(i).padStart(digits, "0")}`);
    this.homes = this.ids.map(() => place(this.random));
    this.lon = Float64Array.from(this.homes, ([lon]) => lon);
    this.lat = Float64Array.from(this.homes, ([, lat]) => lat);
    this.east = new Float32Array(objects);
    this.north = new Float32Array(objects);
    this.secondsLeft = new Float32Array(objects);
  }

  advance(seconds: number): void {
    for (let i = 0; i < this.ids.length; i++) {
      if (this.secondsLeft[i] <= 0) this.chooseLeg(i);
      this.secondsLeft[i] -= seconds;
      this.lon[i] += (this.east[i] * seconds) / (METRES_PER_DEGREE * LON_SCALE);
      this.lat[i] += (this.north[i] * seconds) / METRES_PER_DEGREE;
    }
  }

  /** Where every vehicle is now. */
  fixes(timeMs: number): Fix[] {
    const round = (value: number, steps: number): number => Math.round(value * steps) / steps;
    return this.ids.map((id, i) => ({
      id,
      t: timeMs,
      lon: round(this.lon[i], 1e6),
      lat: round(this.lat[i], 1e6),
      speed: round(Math.hypot(this.east[i], this.north[i]), 10),
      heading: Math.round((Math.atan2(this.east[i], this.north[i]) * 180) / Math.PI + 360) % 360,
    }));
  }

  private chooseLeg(i: number): void {
    const { random } = this;
    const eastM = (this.homes[i][0] + gaussian(random) * 0.1 - this.lon[i]) * METRES_PER_DEGREE * LON_SCALE;
    const northM = (this.homes[i][1] + gaussian(random) * 0.1 - this.lat[i]) * METRES_PER_DEGREE;
    const seconds = Math.max(1, Math.hypot(eastM, northM) / (5 + 20 * random()));
    this.east[i] = eastM / seconds;
    this.north[i] = northM / seconds;
    this.secondsLeft[i] = seconds;
  }
}
