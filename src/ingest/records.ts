import { show } from "../protocol/errors.js";
import { type FixField, fixFields, propNameOf } from "../protocol/field-names.js";
import type { Scalar } from "../protocol/fixes.js";
import { limits } from "../protocol/limits.js";
import type { FixCollector, UnusableId } from "./collector.js";
import type { ColumnChoices } from "./column-map.js";
import { fromTraccar, isTraccarPosition, withTraccarUnits } from "./devices.js";
import { bigintValue, readDegrees, readNumber } from "./numbers.js";
import { findLayout, type Layout } from "./record-layout.js";
import { type DateOptions, DateReader } from "./tables/dates.js";
import { areDateAndClock, readLoneTime } from "./tables/time-columns.js";

export type JsonObject = Record<string, unknown>;
type Leaf = [key: string, value: unknown];

/** What stands in where a record has no id, or no time at all. */
export interface Fallbacks {
  id?: string | UnusableId;
  /** Unset, a record without a time is rejected. */
  timeMs?: number;
}

export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof Date);
}

interface RecordOptions extends DateOptions {
  /** The rows of a table have their fields ranked as a table's, and the columns used are reported. */
  isTable?: boolean;
}

const MOST_LAYOUTS = 256;

/** Reads fixes from parsed JSON, under any of the usual names for their fields. */
export class RecordReader {
  private readonly collector: FixCollector;
  private readonly choices: ColumnChoices<FixField>;
  private readonly hasChoices: boolean;
  private readonly isTable: boolean;
  private readonly options: RecordOptions;
  /** By each list of keys seen. */
  private readonly layouts = new Map<string, Layout>();
  private dates: DateReader | undefined;
  private unnamedLines = 0;

  constructor(collector: FixCollector, choices: ColumnChoices<FixField>, options: RecordOptions = {}) {
    this.options = options;
    this.isTable = options.isTable === true;
    this.collector = collector;
    this.choices = choices;
    this.hasChoices = Object.keys(choices).length > 0;
  }

  /** What is read from here on owes nothing to what came before. */
  restart(): void {
    this.unnamedLines = 0;
  }

  read(record: unknown, fallbacks: Fallbacks): void {
    this.collector.rows++;
    if (!isObject(record))
      this.collector.reject("bad_record", `${show(record)} is no fix; give an object such as {id, t, lon, lat}`);
    else if (!this.hasChoices && !this.isTable && isCanonical(record)) {
      const props = record.props === undefined ? undefined : this.propsOf(record.props as JsonObject);
      if (props !== null)
        this.add(record.id, record.t, record.lon, record.lat, record.speed, record.heading, props, fallbacks);
    } else if (record.type === "Feature" && "geometry" in record) this.readFeature(record, fallbacks);
    else if (!isTraccarPosition(record)) this.readNamed(record, fallbacks);
    else if (this.hasChoices) this.readNamed(withTraccarUnits(record, this.choices.id !== undefined), fallbacks);
    else this.read(fromTraccar(record), fallbacks);
  }

  private readNamed(record: JsonObject, fallbacks: Fallbacks): void {
    const { props: ownProps, ...rest } = record;
    const leaves: Leaf[] = [];
    if (!this.flatten(isObject(ownProps) ? rest : record, "", 0, leaves)) return;
    const { fields, halves } = this.layoutOf(leaves.map(([key]) => key));
    let [id, time, lon, lat, speed, heading] = fields.map((at) => leaves[at]?.[1]);
    let used = fields;
    const texts = halves?.map((at) => String(leaves[at][1] ?? "").trim());
    if (halves && texts && (this.choices.t || areDateAndClock(texts[0], texts[1]))) {
      if (this.isTable && this.collector.columns)
        this.collector.columns.t = halves.map((at) => leaves[at][0]).join("+");
      time = this.readHalves(texts);
      if (time === undefined) return;
      used = [...fields, ...halves];
    }
    const others = leaves.flatMap(([key, value], at): Leaf[] => (used.includes(at) ? [] : [[propNameOf(key), value]]));
    if (isObject(ownProps) && !this.flatten(ownProps, "", 0, others)) return;
    // In a table that has ids, a row without one is a fault and not a track of its own.
    const ownId =
      this.choices.id === "@row"
        ? this.collector.idOfRow(this.collector.rows)
        : this.isTable && fields[0] >= 0
          ? (id ?? "")
          : id;
    // A time that `columns` names must be there: stamping in its place would hide a mistyped name.
    this.add(
      ownId,
      time,
      lon,
      lat,
      speed,
      heading,
      toProps(others, this.isTable),
      this.choices.t ? { id: fallbacks.id } : fallbacks,
    );
  }

  private readFeature(feature: JsonObject, fallbacks: Fallbacks): void {
    const { type, coordinates } = (feature.geometry ?? {}) as JsonObject;
    const properties = isObject(feature.properties) ? feature.properties : {};
    const ownId = typeof feature.id === "string" || typeof feature.id === "number" ? String(feature.id) : undefined;
    const readPosition = (position: unknown, fields: JsonObject, id: Fallbacks["id"]): void => {
      const [lon, lat, altitude] = Array.isArray(position) ? position : [];
      this.readNamed(
        { ...(altitude !== undefined && { altitude }), ...fields, lon, lat },
        { id, timeMs: fallbacks.timeMs },
      );
    };
    if (type === "Point") {
      readPosition(coordinates, properties, ownId ?? fallbacks.id);
      return;
    }

    const line = timedLine(type, coordinates, properties);
    if (!line) {
      const lack =
        type === "LineString" || type === "MultiLineString"
          ? "and no time for each vertex (coordTimes, times, or a fourth coordinate) "
          : "";
      this.collector.reject(
        "bad_record",
        `a feature with the geometry ${show(type ?? null)} ${lack}is no fix; give a Point, or a line with times`,
      );
      return;
    }
    const name = typeof properties.name === "string" ? properties.name : undefined;
    const id = ownId ?? name ?? this.nextLineId(fallbacks.id);
    const scalars = Object.fromEntries(Object.entries(properties).filter(([, value]) => typeof value !== "object"));
    for (const [position, t] of line) readPosition(position, { ...scalars, t }, id);
  }

  private nextLineId(id: Fallbacks["id"]): Fallbacks["id"] {
    return typeof id === "string" && ++this.unnamedLines > 1 ? `${id}-${this.unnamedLines}` : id;
  }

  private add(
    id: unknown,
    time: unknown,
    lon: unknown,
    lat: unknown,
    speed: unknown,
    heading: unknown,
    props: [string, Scalar | null][] | undefined,
    fallbacks: Fallbacks,
  ): void {
    const { collector } = this;
    const timeMs = time === undefined ? fallbacks.timeMs : collector.readTime(time);
    if (timeMs === undefined) collector.reject("bad_time", "t is missing; add a time, or name its key with columns");
    if (timeMs === undefined || Number.isNaN(timeMs)) return;
    const x = readDegrees(lon, "EW");
    const y = readDegrees(lat, "NS");
    const added = collector.add(id ?? fallbacks.id, timeMs, x, y, readNumber(speed), readNumber(heading), props);
    if (added && time === undefined) collector.noteStamped();
  }

  /** The time of a record whose date and time of day are apart. Nothing if the fix has been rejected. */
  private readHalves([date, clock]: string[]): Date | undefined {
    this.dates ??= new DateReader(this.options, (message) => this.collector.warn(message));
    const time = readLoneTime(this.dates, date, clock);
    if (typeof time === "number") return new Date(time);
    this.collector.reject("bad_time", time);
    return undefined;
  }

  private layoutOf(keys: string[]): Layout {
    const signature = keys.join("\n");
    let layout = this.layouts.get(signature);
    if (!layout) {
      layout = findLayout(keys, this.choices, this.isTable);
      if (this.isTable)
        this.collector.columns ??= Object.fromEntries(
          layout.fields.flatMap((at, i) => (at >= 0 ? [[fixFields[i], keys[at]]] : [])),
        );
      if (this.layouts.size === MOST_LAYOUTS) this.layouts.clear();
      this.layouts.set(signature, layout);
    }
    return layout;
  }

  /** Null when the fix has been rejected. */
  private propsOf(props: JsonObject): [string, Scalar | null][] | null {
    const leaves: Leaf[] = [];
    return this.flatten(props, "", 0, leaves) ? toProps(leaves) : null;
  }

  /** Nested objects become dotted keys, and lists numbered ones. */
  private flatten(value: object, prefix: string, depth: number, leaves: Leaf[]): boolean {
    if (depth >= limits.nesting)
      return this.collector.reject(
        "bad_props",
        `the record is nested over the limit nesting (${limits.nesting}); flatten it`,
      );
    for (const key of Object.keys(value)) {
      const member = (value as JsonObject)[key];
      if (leaves.length > 2 * limits.propsPerFix) {
        return this.collector.reject(
          "bad_props",
          `the record's fields are over the limit propsPerFix (${limits.propsPerFix}); drop some`,
        );
      }
      if (!isObject(member) && !Array.isArray(member)) leaves.push([prefix + key, member]);
      else if (!this.flatten(member, `${prefix}${key}.`, depth + 1, leaves)) return false;
    }
    return true;
  }
}

/** Each vertex of a line with its time, from wherever the usual converters put those. */
function timedLine(
  type: unknown,
  coordinates: unknown,
  properties: JsonObject,
): [position: unknown, time: unknown][] | undefined {
  if (!Array.isArray(coordinates) || (type !== "LineString" && type !== "MultiLineString")) return undefined;
  const positions = type === "LineString" ? coordinates : coordinates.flat();
  const { coordTimes, times, timestamps, time, datetimes, coordinateProperties: byVertex } = properties;
  const listed = [
    coordTimes,
    isObject(byVertex) && (byVertex.times ?? byVertex.time),
    times,
    timestamps,
    time,
    datetimes,
  ].find(Array.isArray);
  const all = listed?.flat() ?? positions.flatMap((position) => position?.[3] ?? []);
  return all.length === positions.length && all.length > 0
    ? positions.map((position, i) => [position, all[i]])
    : undefined;
}

/** Whether a record has only our own names, which is the common case and needs no search. */
function isCanonical(record: JsonObject): boolean {
  for (const key in record) {
    if (key === "id" || key === "t" || key === "lon" || key === "lat" || key === "speed" || key === "heading") continue;
    if (key !== "props" || !isObject(record.props)) return false;
  }
  return true;
}

/** In a table a null is only an empty cell. Elsewhere it is kept, since it clears a prop that a fleet carries. */
function toProps(leaves: Leaf[], isTable: boolean = false): [string, Scalar | null][] {
  const props: [string, Scalar | null][] = [];
  for (const leaf of leaves) {
    const [key, value] = leaf;
    if (typeof value === "string" || typeof value === "boolean" || Number.isFinite(value))
      props.push(leaf as [string, Scalar]);
    else if (value === null && !isTable) props.push([key, null]);
    else if (typeof value === "bigint") props.push([key, bigintValue(value)]);
    else if (value instanceof Date && !Number.isNaN(value.getTime())) props.push([key, value.toISOString()]);
  }
  return props;
}
