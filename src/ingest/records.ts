import { show } from "../protocol/errors.js";
import { type FixField, fixFields } from "../protocol/field-names.js";
import type { SpeedUnit } from "../protocol/speeds.js";
import type { Zone } from "../protocol/time.js";
import type { FixCollector, UnusableId } from "./collector.js";
import type { ColumnChoices } from "./column-map.js";
import { fromTraccar, isOwnTracks, isTraccarPosition, ownTracksId, withTraccarUnits } from "./devices.js";
import { dialectOf } from "./dialects.js";
import { addProp, isObject, type JsonObject, Leaves, type PropList } from "./leaves.js";
import { readDegrees, readNumber } from "./numbers.js";
import { type Layout, type LayoutRules, Layouts } from "./record-layout.js";
import { type Inherited, isFeature, isRowNumberName, RecordLists } from "./record-lists.js";
import { assumedOrder, isLonFirst, pointInCell } from "./shapes.js";
import { readSpeed } from "./speeds.js";
import { type DateOptions, DateReader } from "./tables/dates.js";
import { zoneInCell } from "./tables/offsets.js";
import { areDateAndClock, readLoneTime } from "./tables/time-columns.js";
import { timedLine } from "./timed-lines.js";

/** What stands in where a record has no id, or no time at all. */
export interface Fallbacks {
  id?: string | UnusableId;
  /** Set if that id is only a file's name. */
  isIdGuessed?: boolean;
  /** Unset, a record without a time is rejected. */
  timeMs?: number;
}

export interface ReadingOptions extends DateOptions, Omit<LayoutRules, "choices"> {
  speedUnit?: SpeedUnit;
  records?: string;
}

/** The fields of a fix as a record gives them. */
type Given = Partial<Record<FixField, unknown>>;

const RECORDS_PER_STEP = 4096;
const isOwnProps = (member: object, path: string): boolean => path === "props" && isObject(member);

/** Reads fixes from parsed JSON, under any of the usual names for their fields. */
export class RecordReader {
  private readonly collector: FixCollector;
  private readonly choices: ColumnChoices<FixField>;
  private readonly options: ReadingOptions;
  /** Whether a record with our own names needs no search. */
  private readonly isPlain: boolean;
  private readonly layouts: Layouts;
  private readonly lists: RecordLists;
  private dates: DateReader | undefined;
  private unnamedLines = 0;

  constructor(collector: FixCollector, choices: ColumnChoices<FixField>, options: ReadingOptions = {}) {
    this.options = options;
    this.collector = collector;
    this.choices = choices;
    this.isPlain = Object.keys(choices).length === 0 && !options.isTable;
    this.layouts = new Layouts({ choices, isTable: options.isTable, guesses: options.guesses });
    this.lists = new RecordLists(this.layouts, choices, options.isTable ? undefined : options.records);
  }

  /** What is read from here on owes nothing to what came before. */
  restart(): void {
    this.unnamedLines = 0;
  }

  /** Reads a record, or those that it has a list of. */
  read(value: unknown, fallbacks: Fallbacks): void {
    const steps = this.begin(value, fallbacks);
    if (steps) for (const _pause of steps);
  }

  /** As `read`, but a list is left to be read in steps. `onRecord` is called before each of its records. */
  begin(value: unknown, fallbacks: Fallbacks, onRecord?: () => void): Iterable<void> | undefined {
    const isSole = this.options.isTable || (!this.options.records && isObject(value) && isCanonical(value));
    const listed = !isSole && isObject(value) ? this.lists.in(value) : undefined;
    if (listed) return this.readListed(listed, fallbacks, onRecord);
    onRecord?.();
    this.readOne(value, fallbacks);
    return undefined;
  }

  /** Reads a fix that has our own names, and its speed in `unit`, whatever --columns says. */
  readCanonical(record: JsonObject, fallbacks: Fallbacks, unit: SpeedUnit | undefined): void {
    const props = record.props === undefined ? undefined : [];
    if (props && !this.addProps(props, record.props as JsonObject)) return;
    this.add(record, readSpeed(record.speed, unit), props, fallbacks);
  }

  private *readListed(
    listed: NonNullable<ReturnType<RecordLists["in"]>>,
    fallbacks: Fallbacks,
    onRecord: (() => void) | undefined,
  ): Generator<void> {
    let count = 0;
    for (const one of listed) {
      onRecord?.();
      if (one.problem !== undefined) this.collector.reject("bad_record", one.problem);
      else if (one.inherited.isWeak) this.readOne(one.record, withWeakId(fallbacks, one.inherited.id?.[1]));
      else this.readOne(one.record, fallbacks, one.inherited);
      if (++count % RECORDS_PER_STEP === 0) yield;
    }
  }

  private readOne(record: unknown, fallbacks: Fallbacks, inherited?: Inherited): void {
    const { collector, options } = this;
    collector.rows++;
    if (!isObject(record))
      collector.reject("bad_record", `${show(record)} is no fix; give an object such as {id, t, lon, lat}`);
    else if (this.isPlain && !inherited && isCanonical(record)) {
      if (options.guesses)
        collector.columns ??= Object.fromEntries(
          fixFields.flatMap((field) => (field in record ? [[field, field]] : [])),
        );
      this.readCanonical(record, fallbacks, options.speedUnit);
    } else if (dialectOf(record)) this.readDialect(record, withWeakId(fallbacks, inherited?.id?.[1]));
    else if (isFeature(record)) this.readFeature(record, fallbacks, inherited);
    else if (isOwnTracks(record)) this.readOwnTracks(record, fallbacks, inherited);
    else if (!isTraccarPosition(record)) this.readNamed(record, fallbacks, inherited);
    else if (Object.keys(this.choices).length === 0) this.readCanonical(fromTraccar(record), fallbacks, "m/s");
    else this.readNamed(withTraccarUnits(record, this.choices.id !== undefined), fallbacks, inherited, "m/s");
  }

  private readDialect(record: JsonObject, fallbacks: Fallbacks): void {
    // Its times may be whole minutes, so two places at one time do not show that it is several objects'.
    this.collector.soleTrack = undefined;
    for (const fix of dialectOf(record)?.(record) ?? []) {
      if (typeof fix === "string") this.collector.reject("bad_record", fix);
      else this.readCanonical(fix, fallbacks, "m/s");
    }
  }

  /** Its `t` says what set the message off, and `vel` is in km/h. */
  private readOwnTracks(message: JsonObject, fallbacks: Fallbacks, inherited: Inherited | undefined): void {
    const { t, ...rest } = message;
    if (message._type !== "location" && message.lat === undefined) return;
    const record = {
      ...rest,
      ...(typeof t === "string" && t.length === 1 ? { "props.t": t } : t !== undefined && { t }),
    };
    const hasSpeed = typeof message.vel === "number" && message.speed === undefined;
    const own = withWeakId(fallbacks, ownTracksId(message) ?? (fallbacks.id === undefined ? message.tid : undefined));
    this.readNamed(hasSpeed ? { ...record, speed: `${message.vel} km/h` } : record, own, inherited);
  }

  private readNamed(record: JsonObject, fallbacks: Fallbacks, inherited?: Inherited, unit?: SpeedUnit): void {
    const { collector, choices, options } = this;
    const leaves = new Leaves(record, isOwnProps);
    if (leaves.problem) {
      collector.reject("bad_props", leaves.problem);
      return;
    }
    const { keys, values } = leaves;
    const layout = this.layouts.of(leaves);
    const { at } = layout;
    const given: Given = {
      id: values[at.id],
      t: values[at.t],
      lon: values[at.lon],
      lat: values[at.lat],
      heading: values[at.heading],
    };
    const zone = layout.offset < 0 ? undefined : zoneInCell(values[layout.offset], keys[layout.offset]);
    const halves = this.halvesOf(layout, values);
    if (options.isTable || options.guesses) collector.columns ??= columnsOf(layout, keys, halves, inherited);
    if (halves || (options.guesses && isWrittenByHand(given.t))) {
      given.t = this.readText(
        halves ? halves.map((half) => String(values[half] ?? "").trim()) : [given.t as string],
        zone,
      );
      if (given.t === undefined) return;
    }
    if (at.lon === at.lat && typeof given.lon === "string") this.splitPosition(given, given.lon, keys[at.lon]);
    const props: PropList = [];
    for (const [key, name] of layout.props)
      if (!halves?.includes(key)) addProp(props, name, values[key], options.isTable);
    if (isObject(record.props) && !this.addProps(props, record.props)) return;
    if (inherited) inherit(given, props, inherited, choices.id ? undefined : keys[at.id]);
    if (choices.id === "@row") given.id = collector.idOfRow(collector.rows);
    // In a table that has ids, a row without one is a fault and not a track of its own.
    else if (options.isTable && at.id >= 0) given.id ??= "";
    const speed = readSpeed(values[at.speed], unit ?? options.speedUnit, layout.speed);
    // A time that `columns` names must be there: stamping in its place would hide a mistyped name.
    this.add(given, speed, props, choices.t ? { id: fallbacks.id } : fallbacks, zone);
  }

  /** The keys of the record's date and time of day, if its time is in two. */
  private halvesOf({ halves }: Layout, values: unknown[]): number[] | undefined {
    if (!halves || this.choices.t) return halves;
    const [date, clock] = halves.map((at) => String(values[at] ?? "").trim());
    return areDateAndClock(date, clock) ? halves : undefined;
  }

  private splitPosition(given: Given, text: string, key: string): void {
    const point = pointInCell(text, isLonFirst(key));
    if (point?.isOrderAssumed) this.collector.warn(assumedOrder(key, text));
    if (point && point.srid === undefined) Object.assign(given, { lon: point.lon, lat: point.lat });
  }

  private readFeature(feature: JsonObject, fallbacks: Fallbacks, inherited: Inherited | undefined): void {
    const { type, coordinates } = (feature.geometry ?? {}) as JsonObject;
    const properties = isObject(feature.properties) ? feature.properties : {};
    const ownId = typeof feature.id === "string" || typeof feature.id === "number" ? String(feature.id) : undefined;
    const readPosition = (position: unknown, fields: JsonObject, id: Fallbacks["id"]): void => {
      const [lon, lat, altitude] = Array.isArray(position) ? position : [];
      const record = { ...(altitude !== undefined && { altitude }), ...fields, lon, lat };
      this.readNamed(record, { id, timeMs: fallbacks.timeMs }, inherited);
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

  private add(given: Given, speed: unknown, props: PropList | undefined, fallbacks: Fallbacks, zone?: Zone): void {
    const { collector } = this;
    const timeMs = given.t === undefined ? fallbacks.timeMs : collector.readTime(given.t, zone);
    if (timeMs === undefined) collector.reject("bad_time", "t is missing; add a time, or name its key with columns");
    if (timeMs === undefined || Number.isNaN(timeMs)) return;
    const x = readDegrees(given.lon, "EW");
    const y = readDegrees(given.lat, "NS");
    const added = collector.add(given.id ?? fallbacks.id, timeMs, x, y, speed, readNumber(given.heading), props);
    if (added && given.t === undefined) collector.noteStamped();
  }

  /** A time as people write it, perhaps with its date and time of day apart. Nothing if the fix has been rejected. */
  private readText([date, clock]: string[], zone: Zone | undefined): Date | undefined {
    this.dates ??= new DateReader(this.options, (message) => this.collector.warn(message));
    this.dates.rowZone = zone;
    const time = readLoneTime(this.dates, date, clock);
    if (typeof time === "number") return new Date(time);
    this.collector.reject("bad_time", time);
    return undefined;
  }

  /** False when the fix has been rejected. */
  private addProps(props: PropList, given: JsonObject): boolean {
    const { keys, values, problem } = new Leaves(given);
    for (let at = 0; at < keys.length; at++) addProp(props, keys[at], values[at]);
    return problem === undefined || this.collector.reject("bad_props", problem);
  }
}

/** Such as 2026/03/14 08:00, which is how GDAL writes a time into a shapefile. */
function isWrittenByHand(time: unknown): boolean {
  return typeof time === "string" && !/^\s*(\d{4}-|\d{8}T|[+-]?[\d.]+(e[+-]?\d+)?\s*$)/i.test(time);
}

function withWeakId(fallbacks: Fallbacks, id: unknown): Fallbacks {
  const isUsable = typeof id === "string" || typeof id === "number";
  return isUsable && (fallbacks.isIdGuessed || fallbacks.id === undefined)
    ? { id: String(id), timeMs: fallbacks.timeMs }
    : fallbacks;
}

/** The record's own fields come first, except that a bare `id` in a vehicle's list is the number of a row. */
function inherit(given: Given, props: PropList, { id, t, others }: Inherited, ownIdKey: string | undefined): void {
  const rest = [...others];
  if (id && ownIdKey !== undefined && isRowNumberName(ownIdKey) && !isRowNumberName(id[0])) {
    addProp(props, ownIdKey, given.id);
    given.id = undefined;
  }
  for (const [field, leaf] of [
    ["id", id],
    ["t", t],
  ] as const) {
    if (leaf && given[field] === undefined) given[field] = leaf[1];
    else if (leaf) rest.push(leaf);
  }
  for (const [key, value] of rest) if (!props.some(([own]) => own === key)) addProp(props, key, value, true);
}

function columnsOf(
  { at }: Layout,
  keys: string[],
  halves: number[] | undefined,
  inherited: Inherited | undefined,
): Record<string, string> {
  const names: Partial<Record<FixField, string>> = { id: inherited?.id?.[0], t: inherited?.t?.[0] };
  for (const field of fixFields) names[field] = keys[at[field]] ?? names[field];
  if (halves) names.t = halves.map((half) => keys[half]).join("+");
  return Object.fromEntries(fixFields.flatMap((field) => (names[field] === undefined ? [] : [[field, names[field]]])));
}

/** Whether a record has only our own names, which is the common case and needs no search. */
function isCanonical(record: JsonObject): boolean {
  for (const key in record) {
    if (key === "id" || key === "t" || key === "lon" || key === "lat" || key === "speed" || key === "heading") continue;
    if (key !== "props" || !isObject(record.props)) return false;
  }
  return true;
}
