import { createRequire } from "node:module";
import type { Geometry } from "geojson";
import proj4 from "proj4";
import { badRequest, show } from "../../protocol/errors.js";
import { limits } from "../../protocol/limits.js";

/** Turns a geometry's coordinates into WGS84 lon, lat, in place. */
type Reprojection = (geometry: Geometry | null) => void;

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
  const code = /^(?:urn:[\w:.-]*|https?:\S*)?EPSG\b.*?(\d+)$/i.exec(name.slice(0, 200))?.[1];
  if (!crs || code === "4326" || /^\S*CRS:?84h?$/i.test(name)) return () => {};
  const known: Record<string, [string, string]> = createRequire(import.meta.url)("proj4-list");
  const definition =
    known[`EPSG:${code === "900913" ? 3857 : code}`]?.[1] ?? (typeof crs === "string" || properties ? name : crs);
  let project: (position: number[]) => number[];
  try {
    project = proj4(definition as string, "WGS84").forward;
  } catch {
    throw badRequest(
      `the coordinate system ${show(name)} is unknown; reproject the projected coordinates to WGS84 lon, lat`,
    );
  }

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
