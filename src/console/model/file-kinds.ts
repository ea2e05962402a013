// What a dropped file's name and first bytes say of it.

/** Without its extension, and that of its compression. */
export const stemOf = (fileName: string): string => fileName.replace(/(\.[a-z]\w*)?(\.(gz|zst))?$/i, "") || fileName;

/** As the name of a fleet or a layer. Where letters are lost, a hash keeps two files from becoming one. */
export function nameOfStem(stem: string): string {
  const plain = stem
    .normalize("NFKD")
    .replace(/\p{M}/gu, "")
    .replace(/[^\w.-]+/g, "-")
    .replace(/^[^a-z0-9]+|-+$/gi, "");
  if (plain !== "" && plain.length <= 64 && /^[ -~]*$/.test(stem)) return plain;
  const hash = [...stem.normalize()].reduce(
    (sum, letter) => Math.imul(sum ^ (letter.codePointAt(0) ?? 0), 16_777_619),
    1,
  );
  return `${plain.slice(0, 56) || "upload"}-${(hash >>> 0).toString(36)}`;
}

/** Which reading to try first, since many formats can hold either. A table without shapes is tried as tracks, whatever its columns. */
export function looksLikeFences(fileName: string, start: string): boolean {
  if (/<(gx:)?Track|<gpx|coordTimes|"times?(tamp)?"/.test(start)) return false;
  if (/\.(kmz|shp|topojson)$/i.test(fileName)) return true;
  if (start.startsWith("PK")) return /\.(shp|dbf|prj)/i.test(start);
  return /<(polygon|linestring)\b|(polygon|linestring)("|\s*z?m?\s*\()|"(radius|geo)"\s*:/i.test(start);
}
