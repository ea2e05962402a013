// What a dropped file's name and first bytes say of it.

/** Without its extension, and that of its compression. */
export const stemOf = (fileName: string): string =>
  fileName.replace(/\.(shp|csv|gpx|kml|(geo|nd)?json)\.zip$|(\.[a-z]\w*)?(\.(gz|zst))?$/i, "") || fileName;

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

function isTableOfCircles(start: string): boolean {
  const columns = start.split(/[\r\n]/, 1)[0].split(/[,;\t|]/);
  const has = (name: RegExp): boolean => columns.some((column) => name.test(column.replace(/^\W+|\W+$/g, "")));
  return has(/^radius/i) && !has(/^(t$|timestamp|vehicle|device)/i);
}

/** Which reading to try first, since many formats can hold either. What turns out to have no times is then tried as fences. */
export function looksLikeFences(fileName: string, start: string): boolean {
  if (/<(gx:)?Track|<gpx|coordTimes|"times?(tamp)?"/.test(start)) return false;
  if (/\.(kmz|topojson)$/i.test(fileName) || isTableOfCircles(start)) return true;
  return /<(polygon|linestring)\b|(polygon|linestring)("|\s*z?m?\s*\()|"(radius|geo)"\s*:/i.test(start);
}
