import type { Geometry } from "geojson";
import proj4 from "proj4";
import { badRequest, show } from "../../protocol/errors.js";
import { limits } from "../../protocol/limits.js";
import { definitionOf } from "./crs.js";

/** Turns a geometry's coordinates into WGS84 lon, lat, in place. */
export type Reprojection = (geometry: Geometry | null) => void;

type Projection = (position: number[]) => number[];

/** `fallback` is PROJJSON, for a system whose name says nothing. */
function projectionOf(name: string, fallback?: unknown): Projection {
  const make = (near?: number[]): Projection => {
    const definition = definitionOf(name, near) ?? fallback;
    try {
      const { forward } = proj4(definition as string, "WGS84");
      // In southern Africa, coordinates grow to the west and the south.
      return /\+axis=wsu|South_Orientated/.test(String(definition)) ? ([x, y]) => forward([-x, -y]) : forward;
    } catch {
      throw badRequest(
        `the coordinate system ${show(name)} is unknown; reproject the projected coordinates to WGS84 lon, lat`,
      );
    }
  };
  const rough = make();
  let fitted: Projection | undefined;
  return (position) => {
    fitted ??= /NAD.?(19)?27|North.American.*1927|clrk66/i.test(name + definitionOf(name))
      ? make(rough(position))
      : rough;
    const place = fitted(position);
    if (!Number.isFinite(place?.[0] + place?.[1]))
      throw badRequest(
        `the point ${show(position)} cannot be placed from ${show(name)}; is that its coordinate system?`,
      );
    return place;
  };
}

/** For the cells of one table, which each state their system by its EPSG code. */
export function reprojectionsBySrid(): (srid: number) => Reprojection {
  const known = new Map<number, Reprojection>();
  return (srid) => known.get(srid) ?? (known.set(srid, reprojectionFrom(`EPSG:${srid}`)).get(srid) as Reprojection);
}

/** `crs` is a GeoJSON crs member, PROJJSON, a name such as "EPSG:3857", or the text of a .prj file. */
export function reprojectionFrom(crs: unknown): Reprojection {
  const { properties, id } = (crs ?? {}) as {
    properties?: { name?: string; code?: number };
    id?: { authority: string; code: number };
  };
  const name =
    typeof crs === "string"
      ? crs.trim()
      : String(properties?.name ?? (id ? `${id.authority}:${id.code}` : `EPSG:${properties?.code}`));
  if (!crs || /^\S*(CRS:?84h?|EPSG\W+(\d\S*\W)?4326)$/i.test(name)) return () => {};
  const project = projectionOf(name, typeof crs === "string" || properties ? undefined : crs);
  const walk = (value: unknown, depth: number): void => {
    if (typeof value !== "object" || value === null || depth > limits.nesting) return;
    if (!Array.isArray(value))
      walk(
        (value as { coordinates?: unknown }).coordinates ?? (value as { geometries?: unknown }).geometries,
        depth + 1,
      );
    else if (Number.isFinite(value[0]) && Number.isFinite(value[1]))
      value.splice(0, 2, ...project([value[0], value[1]]));
    else for (const member of value) walk(member, depth + 1);
  };
  return (geometry) => walk(geometry, 0);
}
