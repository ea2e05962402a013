// A made-up delivery service in Austin, for the demo. Its streets are a grid.
import { point, polygon } from "@turf/helpers";
import type { Feature } from "geojson";
import type { Fix } from "../protocol/fixes.js";
import { gaussian, seededRandom } from "./simulator.js";

/** Metres east and north of the middle of the city. */
type Spot = [east: number, north: number];

const BLOCK_M = 150;
const SPREAD_M = 1700;
/** More orders would hide the map. */
const COURIERS_WITH_ORDERS = 200;
const DEPOTS: Record<string, Spot> = { "North depot": [600, 2400], "South depot": [-900, -2100] };

const lonLat = ([east, north]: Spot): number[] =>
  [-97.743 + east / 96_040, 30.272 + north / 111_195].map((degrees) => Math.round(degrees * 1e6) / 1e6);

function area(name: string, ...corners: Spot[]): Feature {
  return polygon([[...corners, corners[0]].map(lonLat)], { name }, { id: name.toLowerCase().replaceAll(" ", "-") });
}

export function cityLayers(): Record<string, Feature[]> {
  return {
    districts: [
      area("Downtown", [-1000, -1000], [800, -1150], [950, 700], [-850, 850]),
      area("Campus", [-850, 850], [950, 700], [1300, 2000], [-550, 2200]),
      area("East Side", [800, -1150], [3100, -1400], [3250, 1000], [950, 700]),
      area("West End", [-3100, -400], [-1000, -1000], [-850, 850], [-2800, 1600]),
    ],
    depots: Object.entries(DEPOTS).map(([name, spot]) => point(lonLat(spot), { name, radius: 200 }, { id: name })),
    "speed-zones": [area("School zone", [-200, -2050], [700, -2050], [700, -1400], [-200, -1400])],
  };
}

/** A storm that circles the city. */
export function stormAt(timeMs: number): Feature {
  const angle = (timeMs / 2_400_000) * 2 * Math.PI;
  const spot: Spot = [3000 * Math.cos(angle), 2500 * Math.sin(angle)];
  return point(lonLat(spot), { name: "Storm", validFrom: timeMs, radius: 900 }, { id: "storm" });
}

interface Courier {
  id: string;
  at: Spot;
  to: Spot;
  speed: number;
  heading: number;
  /** The seconds that it has yet to stand once it is there. */
  standing: number;
  order: Feature | undefined;
  silentFromMs: number;
}

export class Couriers {
  private readonly random = seededRandom(1);
  private readonly all: Courier[];
  private orders = 0;

  /** One device has been silent for a while at `nowMs`, and another falls silent then. */
  constructor(count: number, nowMs: number) {
    const silences: Record<number, number> = { 3: nowMs - 1_200_000, 7: nowMs };
    this.all = Array.from({ length: count }, (_, at) => {
      const [id, spot] = [`van-${String(at).padStart(String(count - 1).length, "0")}`, this.corner()];
      const rest = { speed: 0, heading: 0, standing: 300 * this.random(), order: undefined };
      return { id, at: spot, to: [...spot], ...rest, silentFromMs: silences[at] ?? Infinity };
    });
  }

  /** Gives the fixes of a time, and the orders that have come or ended. */
  advance(timeMs: number, seconds: number): { fixes: Fix[]; orders: Feature[] } {
    const [fixes, orders]: [Fix[], Feature[]] = [[], []];
    for (const [at, courier] of this.all.entries()) {
      if (timeMs > courier.silentFromMs) continue;
      const isDriving = this.drive(courier, seconds);
      courier.standing -= isDriving ? 0 : seconds;
      if (courier.standing <= 0) orders.push(...this.dispatch(courier, timeMs, at < COURIERS_WITH_ORDERS));
      const [[lon, lat], { id, heading, order }] = [lonLat(courier.at), courier];
      const status = order ? (isDriving ? "delivering" : "at the door") : "free";
      fixes.push({ id, t: timeMs, lon, lat, speed: isDriving ? courier.speed : 0, heading, props: { status } });
    }
    return { fixes, orders };
  }

  private corner(): Spot {
    return [0, 1].map(() => BLOCK_M * Math.round((gaussian(this.random) * SPREAD_M) / BLOCK_M)) as Spot;
  }

  /** East or west first, and then north or south. Says whether it has moved. */
  private drive(courier: Courier, seconds: number): boolean {
    const axis = [0, 1].find((one) => courier.at[one] !== courier.to[one]);
    if (axis === undefined) return false;
    courier.speed = Math.round(10 * Math.max(3, Math.min(14, courier.speed + gaussian(this.random)))) / 10;
    const [left, most] = [courier.to[axis] - courier.at[axis], courier.speed * seconds];
    courier.at[axis] = Math.abs(left) <= most ? courier.to[axis] : courier.at[axis] + Math.sign(left) * most;
    courier.heading = (axis === 0 ? 90 : 0) + (left < 0 ? 180 : 0);
    return true;
  }

  private dispatch(courier: Courier, timeMs: number, showsOrders: boolean): Feature[] {
    const { order: last, id } = courier;
    const depot = last && this.random() < 0.4 ? Object.values(DEPOTS)[Math.round(this.random())] : undefined;
    [courier.to, courier.speed, courier.standing] = [depot ?? this.corner(), 8, 130 + 120 * this.random()];
    const properties = { name: `Order ${++this.orders}`, courier: id, radius: 60, validFrom: timeMs };
    courier.order = depot ? undefined : point(lonLat(courier.to), properties, { id: `order-${this.orders}` });
    const ended = last && { ...last, properties: { ...last.properties, validTo: timeMs + 60_000 } };
    return showsOrders ? [ended, courier.order].filter((order) => order !== undefined) : [];
  }
}
