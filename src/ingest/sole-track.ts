import { distanceM } from "../geometry/sphere.js";
import { badRequest } from "../protocol/errors.js";
import { isoTime } from "../protocol/time.js";

/** A logger that writes whole seconds may give one of them two fixes, a little apart. */
const SAME_PLACE_M = 100;
const MOST_TIMES = 1_000_000;

/** A file without ids is taken for one object's track, until its rows show that it cannot be. */
export class SoleTrack {
  readonly id: string;
  private readonly places = new Map<number, [x: number, y: number]>();

  constructor(id: string) {
    this.id = id;
  }

  check(timeMs: number, x: number, y: number): void {
    const place = this.places.get(timeMs);
    if (place && distanceM(...place, x, y) > SAME_PLACE_M) {
      throw badRequest(
        `the rows have no id, and put one object in two places at ${isoTime(timeMs)}; name the id with --columns id:NAME, ` +
          "or pass --columns id:@row if this is a table of events",
      );
    }
    if (this.places.size === MOST_TIMES) this.places.clear();
    this.places.set(timeMs, [x, y]);
  }
}
