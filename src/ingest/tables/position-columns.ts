import { type FixField, fieldNames } from "../../protocol/field-names.js";
import { type ColumnChoices, findColumn, findRanked, isPosition } from "../column-map.js";
import type { Reprojection } from "../files/projection.js";
import { readDegrees } from "../numbers.js";
import { type CellPoint, isLonFirst, pointInCell } from "../shapes.js";
import type { HeaderSearch, Row } from "./table.js";

export const POINT_NAMES =
  "geometry geom thegeom wkt point position location latlon latlng latlong lonlat lnglat coordinates coords".split(" ");
const SIDE_NAMES = {
  lon: ["ew", "londir", "lonhemisphere", "longitudedirection"],
  lat: ["ns", "latdir", "lathemisphere", "latitudedirection"],
};

export function locate(header: string[], choices: ColumnChoices<FixField>, field: FixField): number {
  return findColumn(header, choices[field], fieldNames[field]);
}

const holdsPoint = (cell: string): boolean => pointInCell(cell, undefined) !== undefined;

/** Where a table has its positions: in two columns, perhaps with their compass letters apart, or whole in one. */
export class PositionColumns {
  readonly lon: number;
  readonly lat: number;
  /** For cells that state a coordinate system of their own. */
  reprojections: ((srid: number) => Reprojection) | undefined;
  private readonly sides: [eastWest: number, northSouth: number];
  private readonly lonFirst: boolean | undefined;

  /** With a `sample`, a column of any name may hold whole positions. */
  constructor(header: string[], choices: ColumnChoices<FixField>, sample: Row[] = []) {
    const [lon, lat] = [locate(header, choices, "lon"), locate(header, choices, "lat")];
    const isWhole = lon < 0 && lat < 0 && choices.lon === undefined && choices.lat === undefined;
    const named = findRanked(header, POINT_NAMES);
    const holding = [...header.keys()].filter((column) => {
      const cells = isWhole ? sample.slice(0, 100).flatMap(({ cells }) => cells[column] || []) : [];
      return cells.filter(holdsPoint).length > cells.length / 2;
    });
    this.lon = !isWhole ? lon : holding.length === 1 ? holding[0] : named;
    this.lat = isWhole ? this.lon : lat;
    this.sides = [findRanked(header, SIDE_NAMES.lon), findRanked(header, SIDE_NAMES.lat)];
    this.lonFirst = isLonFirst(header[this.lon] ?? "");
  }

  /** The whole position in a row, if the table has them so. */
  pointOf(cells: string[]): CellPoint | undefined {
    return this.lon === this.lat ? pointInCell(cells[this.lon] ?? "", this.lonFirst) : undefined;
  }

  /** Numbers, or else what stood in their place. */
  read(cells: string[]): unknown[] {
    if (this.lon === this.lat) {
      const { lon = cells[this.lon], lat, srid } = this.pointOf(cells) ?? {};
      const coordinates = [lon, lat] as number[];
      if (srid !== undefined && !this.reprojections) return [cells[this.lon]];
      if (srid !== undefined) this.reprojections?.(srid)({ type: "Point", coordinates });
      return coordinates;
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
    isShape: choices.lon === undefined ? holdsPoint : undefined,
    isData: byPosition ? isData : undefined,
  };
}

function signed(degrees: unknown, isNegative: boolean): unknown {
  return isNegative && typeof degrees === "number" ? -Math.abs(degrees) : degrees;
}
