// From the name or the text of a coordinate system to a definition that proj4 can follow to WGS84.
import { createRequire } from "node:module";
import proj4 from "proj4";
import { badRequest, show } from "../../protocol/errors.js";
import { plainName } from "../../protocol/field-names.js";

interface Listed {
  wkid: number;
  latestWkid: number;
  name: string;
  description: string;
  wkt: string;
}

const require = createRequire(import.meta.url);
const geographic = (): Listed[] => require("@esri/proj-codes/pe_list_geogcs.json").GeographicCoordinateSystems;
const projected = (): Listed[] => require("@esri/proj-codes/pe_list_projcs.json").ProjectedCoordinateSystems;
/** EPSG's systems in the words of PROJ, which proj4 reads best. The newer ones are missing. */
function inProjWords(code: number): string | undefined {
  const words: string | undefined = require("proj4-list")[`EPSG:${code}`]?.[1];
  // The first two name grids that are not at hand, and the shift from Ferro is 300 m off.
  return (
    words
      ?.replace("+datum=NAD27", "+ellps=clrk66")
      .replace(/\+datum=nzgd49|\+nadgrids=nz\S+/g, "+ellps=intl")
      .replace("+towgs84=682,-203,480,0,0,0,0", "") || undefined
  );
}

const DATUM = /\b(?:DATUM|ENSEMBLE)\["([^"]*)"/i;
const SPHEROID = /\b(?:SPHEROID|ELLIPSOID)\["[^"]*",\s*([\d.e+]+),\s*([\d.e+]+)/i;
const datumOf = (wkt: string): string => plainName(DATUM.exec(wkt)?.[1].replace(/^D_/, "") ?? "");
const numbersOf = (wkt: string): string =>
  Array.from(wkt.matchAll(/,\s*(-?[\d.]+(?:e[+-]?\d+)?)/gi), ([, number]) => Number(number).toPrecision(8))
    .sort()
    .join();

/** By geographic system: the shifts that the libraries lack or have wrong. */
const OTHER_SHIFTS: Record<number, string> = {
  4162: "-115.8,474.99,674.11,1.16,-2.31,-1.63,6.43",
  4272: "59.47,-5.04,187.44,0.47,-0.1,1.024,-4.5993",
  4805: "577.326,90.129,463.919,5.137,1.474,5.297,2.4232",
};
const NAD27 = 4267;
/** NAD27 was fitted to a continent, so its shift differs by region: a box of west, south, east and north, and the shift there. */
const NAD27_SHIFTS: [box: number[], shift: string][] = [
  [[-180, 51, -141, 72], "-5,135,172"],
  [[-141, 49, -47, 84], "-10,158,187"],
  [[-93, 7, -77, 18.5], "0,125,194"],
  [[-118, 14, -86, 25.5], "-12,130,190"],
  [[-85, 16, -59, 24], "-3,142,183"],
];

/** The shift of a geographic system to WGS84, as EPSG gives it. `near` is a place in the data. */
function shiftOf(code: number, near: number[] | undefined): string | undefined {
  const [lon, lat] = near ?? [];
  const regional = NAD27_SHIFTS.find(
    ([[west, south, east, north]]) => lon >= west && lon < east && lat >= south && lat < north,
  );
  if (code === NAD27 && regional) return regional[1];
  if (code in OTHER_SHIFTS) return OTHER_SHIFTS[code];
  const listed = /\+towgs84=(\S+)/.exec(inProjWords(code) ?? "")?.[1];
  const { datum_params: known } = new proj4.Proj(`+proj=longlat +ellps=intl +datum=EPSG_${code}`) as {
    datum_params?: string[];
  };
  return listed ?? known?.join();
}

/** On these, a system is within a metre or two of WGS84 unless EPSG gives a shift. */
function isEarthCentred(wkt: string): boolean {
  const [radius, flattening] = (SPHEROID.exec(wkt) ?? []).slice(1).map(Number);
  return flattening === 0 || (Math.abs(radius - 6_378_137) < 2 && Math.abs(flattening - 298.257) < 0.001);
}

function withShift(definition: string, wkt: string, near: number[] | undefined): string {
  if (
    /\+towgs84=|\+datum=(WGS84|NAD83)|TOWGS84\[/i.test(definition) ||
    /^(wgs|worldgeodeticsystem)(19)?84/.test(datumOf(wkt))
  )
    return definition;
  const base = plainName(/\b(?:GEOGCS|GEOGCRS|BASEGEOGCRS)\["([^"]*)"/i.exec(wkt)?.[1] ?? "");
  const isSame = (one: Listed): boolean =>
    datumOf(one.wkt) === datumOf(wkt) || [one.name, one.description].some((name) => plainName(name) === base);
  const stated = /\bAUTHORITY\["EPSG",\s*"?(4\d{3})"?\]\s*\]/i.exec(wkt)?.[1];
  const codes = [
    ...geographic()
      .filter(isSame)
      .map(({ latestWkid }) => latestWkid),
    ...(stated ? [Number(stated)] : []),
  ];
  const shift = codes.map((code) => shiftOf(code, near)).find(Boolean);
  if (!shift && isEarthCentred(wkt)) return definition;
  if (!shift)
    throw badRequest(
      `the datum ${show(DATUM.exec(wkt)?.[1])} has no known shift to WGS84, and may be hundreds of metres from it; reproject the file with ogr2ogr -t_srs EPSG:4326`,
    );
  if (definition.startsWith("+")) return `${definition.replace(/\+nadgrids=\S+/, "")} +towgs84=${shift}`;
  // Under a name that it knows, proj4 would use a shift or a grid of its own.
  return definition.replace(
    /\bDATUM\["[^"]*",\s*(SPHEROID\[[^[\]]*(?:\[[^\]]*\])?\])/i,
    `DATUM["shifted",$1,TOWGS84[${shift}]`,
  );
}

/** `name` is a code such as EPSG:3857, or WKT. Nothing if it is a code that is not known. */
export function definitionOf(name: string, near?: number[]): string | undefined {
  const given = /^(?:urn:[\w:.-]*|https?:\S*)?(?:EPSG|ESRI)\b.*?(\d+)$/i.exec(name.slice(0, 200))?.[1];
  const code = Number(given === "900913" ? 3857 : given);
  if (/\+towgs84=|\+datum=(WGS84|NAD83)|@null/.test(inProjWords(code) ?? "")) return inProjWords(code);
  if (!given && !DATUM.test(name)) return name;
  const title = /^\w+\["([^"]*)"/.exec(name)?.[1];
  // A .prj states no code. One that has a listed system's name and numbers is that system.
  const isIt = (one: Listed): boolean =>
    given ? one.wkid === code || one.latestWkid === code : one.name === title && numbersOf(one.wkt) === numbersOf(name);
  const listed = geographic().find(isIt) ?? projected().find(isIt);
  if (given && !listed) return inProjWords(code);
  const definition = (listed && inProjWords(listed.latestWkid)) ?? listed?.wkt ?? name;
  return definition.includes("@null") ? definition : withShift(definition, listed?.wkt ?? name, near);
}
