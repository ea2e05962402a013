import { SaxesParser } from "saxes";
import { ensureHeap } from "../../indexes/heap.js";
import { badRequest, messageOf, WakelineError } from "../../protocol/errors.js";
import type { Scalar } from "../../protocol/fixes.js";
import { limits, overLimit } from "../../protocol/limits.js";
import type { SpeedUnit } from "../../protocol/speeds.js";
import type { FixCollector } from "../collector.js";
import { cellValue, readNumber } from "../numbers.js";
import { noTrack } from "../results.js";
import { readSpeed } from "../speeds.js";
import { xmlFormatOf } from "./formats.js";
import type { Text } from "./text.js";

/** The text of one element may be a whole line of vertices. */
const BYTES_PER_CHARACTER = 24;

/** A point as an XML file gives it: all text, and where it stands. */
interface Point {
  line: number;
  lon?: string;
  lat?: string;
  fields: Map<string, string>;
}

/** Hears a document's elements. `path` ends with the element at hand, and has no namespace prefixes. */
interface Dialect {
  open(path: string[], attributes: Record<string, string>, line: number): void;
  close(path: string[], text: string, line: number): void;
}

/** `object` is the id of every track if it is given. Else each goes by its name, or failing that by `soleId`. */
interface Naming {
  object: string | undefined;
  soleId: string | undefined;
  speedUnit?: SpeedUnit;
}

/** The tracks of one file. */
class Tracks {
  timed = 0;
  untimed = 0;
  private unnamed = 0;
  /** Points outside any track. They wait for the end of the file, and are one track if it has no other. */
  private readonly singles: Point[] = [];
  private timedSingles = 0;
  private untimedSingles = 0;
  private readonly collector: FixCollector;
  private readonly naming: Naming;

  constructor(collector: FixCollector, naming: Naming) {
    this.collector = collector;
    this.naming = naming;
  }

  nextId(name?: string): string {
    const { object = name, soleId } = this.naming;
    if (object) return object;
    if (soleId === undefined) throw badRequest("a track has no name to serve as its id; give one with ?object=ID");
    return ++this.unnamed === 1 ? soleId : `${soleId}-${this.unnamed}`;
  }

  add(id: string, { line, lon, lat, fields }: Point): void {
    const { collector } = this;
    const { time, speed, course, ...others } = Object.fromEntries(fields);
    collector.position = line;
    if (time === undefined) {
      this.untimed++;
      collector.reject("bad_time", "the point has no time");
      return;
    }
    this.timed++;
    const props = Object.entries(others).map(([key, text]): [string, Scalar] => [
      key === "ele" ? "altitude" : key,
      cellValue(text, false),
    ]);
    const timeMs = collector.readTime(time);
    if (!Number.isNaN(timeMs))
      collector.add(
        id,
        timeMs,
        readNumber(lon),
        readNumber(lat),
        readSpeed(speed, this.naming.speedUnit),
        readNumber(course),
        props,
      );
  }

  addSingle(point: Point): void {
    if (point.fields.has("time")) this.timedSingles++;
    else this.untimedSingles++;
    if (this.timed === 0 && this.singles.length < limits.listLength) this.singles.push(point);
  }

  end(): void {
    const { timedSingles, untimedSingles, singles } = this;
    if (timedSingles === 0) this.untimed += untimedSingles;
    else if (this.timed > 0)
      this.collector.warn(
        `the file has tracks, so its single points with times (${timedSingles}) were passed over; to load them, put them in a file of their own`,
      );
    else if (timedSingles + untimedSingles > singles.length)
      throw overLimit("listLength", "the number of points outside a track", "split the file, or save them as a track");
    else {
      const id = this.nextId();
      for (const point of singles) this.add(id, point);
    }
  }
}

function gpx(tracks: Tracks): Dialect {
  const isPoint = (name: string): boolean => name === "trkpt" || name === "rtept" || name === "wpt";
  let point: Point | undefined;
  let id: string | undefined;
  return {
    open(path, { lon, lat }, line) {
      if (path.at(-1) === "trk") id = undefined;
      if (isPoint(path[path.length - 1])) point = { line, lon, lat, fields: new Map() };
    },
    close(path, text) {
      const name = path[path.length - 1];
      if (!point) {
        if (name === "name" && path.at(-2) === "trk" && text) id = tracks.nextId(text);
      } else if (name === "trkpt") {
        id ??= tracks.nextId();
        tracks.add(id, point);
      } else if (isPoint(name)) tracks.addSingle(point);
      else if (text && !path.includes("link")) point.fields.set(name, text);
      if (isPoint(name)) point = undefined;
    },
  };
}

function kml(tracks: Tracks): Dialect {
  const pointAt = (line: number, time: string | undefined, position: string | undefined): Point => {
    const [lon, lat, altitude] = position?.split(/[\s,]+/) ?? [];
    return {
      line,
      lon,
      lat,
      fields: new Map(
        Object.entries({ time, altitude }).filter((field): field is [string, string] => Boolean(field[1])),
      ),
    };
  };
  let placemark: { name?: string; time?: string; position?: string; points: Point[] } = { points: [] };
  let times: string[] = [];
  let positions = 0;
  return {
    open(path) {
      if (path.at(-1) === "Placemark") placemark = { points: [] };
      if (path.at(-1) === "Track") [times, positions] = [[], 0];
    },
    close(path, text, line) {
      const element = path.slice(-2).join(" ");
      if (element === "Placemark name") placemark.name = text;
      else if (element === "TimeStamp when") placemark.time = text;
      else if (element === "Point coordinates") placemark.position = text;
      else if (element === "LineString coordinates") tracks.untimed++;
      else if (element === "Track when") times.push(text);
      else if (element === "Track coord") placemark.points.push(pointAt(line, times[positions++], text));
      else if (path.at(-1) === "Placemark") {
        const id = placemark.points.length > 0 ? tracks.nextId(placemark.name) : "";
        for (const point of placemark.points) tracks.add(id, point);
        if (placemark.position) tracks.addSingle(pointAt(line, placemark.time, placemark.position));
      }
    },
  };
}

function tcx(tracks: Tracks): Dialect {
  const names: Record<string, string> = { Time: "time", Speed: "speed", AltitudeMeters: "altitude" };
  let point: Point | undefined;
  let id: string | undefined;
  return {
    open(path, _attributes, line) {
      if (path.at(-1) === "Activity" || path.at(-1) === "Course") id = undefined;
      if (path.at(-1) === "Trackpoint") point = { line, fields: new Map() };
    },
    close(path, text) {
      const name = path[path.length - (path.at(-1) === "Value" ? 2 : 1)];
      if (!point) return;
      if (name === "LongitudeDegrees") point.lon = text;
      else if (name === "LatitudeDegrees") point.lat = text;
      else if (name !== "Trackpoint" && text) point.fields.set(Object.hasOwn(names, name) ? names[name] : name, text);
      // Indoors, and before the first fix, a point has only the sensors' readings.
      if (name === "Trackpoint" && (point.lon ?? point.lat) !== undefined) {
        id ??= tracks.nextId();
        tracks.add(id, point);
      }
      if (name === "Trackpoint") point = undefined;
    },
  };
}

const dialects = new Map(Object.entries({ gpx, kml, TrainingCenterDatabase: tcx }));

/** Reads GPX, KML or TCX as it streams by, pausing after each chunk. Entities that a file declares are not expanded. */
export async function* readXmlTracks(text: Text, collector: FixCollector, naming: Naming): AsyncGenerator<void> {
  const parser = new SaxesParser();
  const tracks = new Tracks(collector, naming);
  const path: string[] = [];
  let dialect: Dialect | undefined;
  let content = "";
  collector.positionKind = "line";
  parser.on("opentag", ({ name, attributes }) => {
    if (path.push(name.slice(name.indexOf(":") + 1)) > 4 * limits.nesting)
      throw overLimit("nesting", "a quarter of the XML's depth", "flatten it");
    dialect ??= dialects.get(path[0])?.(tracks);
    if (!dialect) throw badRequest(`the XML is ${xmlFormatOf(name)}; give GPX, KML or TCX`);
    content = "";
    dialect.open(path, attributes, parser.line);
  });
  for (const event of ["text", "cdata"] as const) {
    parser.on(event, (more) => {
      content += more;
    });
  }
  parser.on("closetag", () => {
    dialect?.close(path, content.trim(), parser.line);
    content = "";
    path.pop();
  });
  try {
    let isFirst = true;
    for await (const chunk of text) {
      ensureHeap(BYTES_PER_CHARACTER * (chunk.length + content.length));
      // Editors leave blank lines before the declaration, which XML forbids.
      parser.write(isFirst ? chunk.trimStart() : chunk);
      isFirst = false;
      yield;
    }
    parser.close();
  } catch (error) {
    throw error instanceof WakelineError
      ? error
      : badRequest(`the XML is not well formed, at line and column ${messageOf(error).slice(0, 200)}`);
  }
  tracks.end();
  if (tracks.timed > 0) return;
  throw noTrack(
    tracks.untimed > 0
      ? "the file's points have no times, as in a planned route; a track needs the time of each"
      : "the file holds no track points",
  );
}
