import { type FixField, fieldNames } from "../../protocol/field-names.js";
import { type ColumnChoices, findColumn, findRanked, isPosition } from "../column-map.js";
import { readDegrees, readNumber } from "../numbers.js";
import type { HeaderSearch } from "./table.js";

const WKT_NAMES = ["geometry", "geom", "thegeom", "wkt", "point", "position", "location"];
const WKT_POINT = /^(?:SRID=4326;)?POINT ?Z?M? ?\( ?(\S+) +([^\s)]+)[^)]*\)$/i;
const SIDE_NAMES = {
  lon: ["ew", "londir", "lonhemisphere", "longitudedirection"],
  lat: ["ns", "latdir", "lathemisphere", "latitudedirection"],
};

export function locate(header: string[], choices: ColumnChoices<FixField>, field: FixField): number {
  return findColumn(header, choices[field], fieldNames[field]);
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

/** Finds the top of a table by its columns for lon and lat. */
export function positionSearch(choices: ColumnChoices<FixField>): HeaderSearch {
  const byPosition = isPosition(choices.lon) && isPosition(choices.lat);
  const isData = (cells: string[]): boolean =>
    typeof readDegrees(cells[Number(choices.lon) - 1], "EW") === "number" &&
    typeof readDegrees(cells[Number(choices.lat) - 1], "NS") === "number";
  return {
    isHeader(cells) {
      const { lon, lat } = new PositionColumns(cells, choices);
      // A title may well have the word "location" in it, but hardly a cell named for the time too.
      return lon >= 0 && lat >= 0 && (lon !== lat || locate(cells, choices, "t") >= 0);
    },
    isData: byPosition ? isData : undefined,
  };
}

function signed(degrees: unknown, isNegative: boolean): unknown {
  return isNegative && typeof degrees === "number" ? -Math.abs(degrees) : degrees;
}
