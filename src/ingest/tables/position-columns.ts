import { type FixField, fieldNames } from "../../protocol/field-names.js";
import { type ColumnChoices, findChosen, findRanked } from "../column-map.js";
import { readDegrees, readNumber } from "../numbers.js";

const WKT_NAMES = ["geometry", "geom", "thegeom", "wkt", "point", "position", "location"];
const WKT_POINT = /^(?:SRID=4326;)?POINT ?Z?M? ?\( ?(\S+) +([^\s)]+)[^)]*\)$/i;
const SIDE_NAMES = {
  lon: ["ew", "londir", "lonhemisphere", "longitudedirection"],
  lat: ["ns", "latdir", "lathemisphere", "latitudedirection"],
};

export function locate(header: string[], choices: ColumnChoices<FixField>, field: FixField): number {
  const choice = choices[field];
  return choice === undefined ? findRanked(header, fieldNames[field]) : findChosen(header, choice);
}

/** Where a table has its positions: in two columns, perhaps with their compass letters apart, or as WKT points. */
export class PositionColumns {
  readonly lon: number;
  readonly lat: number;
  private readonly sides: [eastWest: number, northSouth: number];
  private readonly isWkt: boolean;

  constructor(header: string[], choices: ColumnChoices<FixField>) {
    const [lon, lat] = [locate(header, choices, "lon"), locate(header, choices, "lat")];
    this.isWkt = lon < 0 && lat < 0 && choices.lon === undefined && choices.lat === undefined;
    this.lon = this.isWkt ? findRanked(header, WKT_NAMES) : lon;
    this.lat = this.isWkt ? this.lon : lat;
    this.sides = [findRanked(header, SIDE_NAMES.lon), findRanked(header, SIDE_NAMES.lat)];
  }

  /** Numbers, or else what stood in their place. */
  read(cells: string[]): [lon: unknown, lat: unknown] {
    if (this.isWkt) {
      const [, lon = cells[this.lon], lat] = WKT_POINT.exec(cells[this.lon]) ?? [];
      return [readNumber(lon), readNumber(lat)];
    }
    return [
      signed(readDegrees(cells[this.lon], "EW"), this.sides[0] >= 0 && /^w(est)?$/i.test(cells[this.sides[0]])),
      signed(readDegrees(cells[this.lat], "NS"), this.sides[1] >= 0 && /^s(outh)?$/i.test(cells[this.sides[1]])),
    ];
  }
}

function signed(degrees: unknown, isNegative: boolean): unknown {
  return isNegative && typeof degrees === "number" ? -Math.abs(degrees) : degrees;
}
