import { badRequest, show } from "../../protocol/errors.js";
import { type FixField, fixFields, propNameOf } from "../../protocol/field-names.js";
import type { Scalar } from "../../protocol/fixes.js";
import { unguardFormula } from "../../protocol/formulas.js";
import type { SpeedUnit } from "../../protocol/speeds.js";
import { unreadableTime } from "../../protocol/time.js";
import type { FixCollector } from "../collector.js";
import type { ColumnChoices } from "../column-map.js";
import type { Text } from "../files/text.js";
import { cellValue, readNumber } from "../numbers.js";
import type { Fallbacks } from "../records.js";
import { noTrack } from "../results.js";
import { assumedOrder } from "../shapes.js";
import { readSpeed, type SpeedColumn, speedColumnNamed } from "../speeds.js";
import { ambiguousDate, type DateOptions, DateReader } from "./dates.js";
import { zoneInCell } from "./offsets.js";
import { locate, PositionColumns, positionSearch } from "./position-columns.js";
import { openTable, type Row } from "./table.js";
import { readLoneTime, TimeColumns } from "./time-columns.js";

interface FixTableOptions extends DateOptions {
  choices: ColumnChoices<FixField>;
  /** The id of a table that has no column for one. */
  soleId?: string;
  speedUnit?: SpeedUnit;
}

/** Rows wait, up to this many, for a date that tells day-first from month-first. */
const MOST_WAITING_ROWS = 1_000_000;

/** A cell is a view of its whole chunk of the file, which a text that is stored must not keep in memory. */
const detached = (cell: string): string => (cell.length < 13 ? cell : ` ${cell}`.slice(1));

const numberIn = (cells: string[], column: number): unknown => (column < 0 ? undefined : readNumber(cells[column]));

/** Turns the rows of one table into fixes. */
export class RowReader {
  private readonly collector: FixCollector;
  private readonly header: string[];
  private readonly options: FixTableOptions;
  private readonly dates: DateReader;
  private readonly at: Record<FixField, number>;
  private readonly times: TimeColumns;
  readonly positions: PositionColumns;
  private readonly speed: SpeedColumn | undefined;
  private readonly propColumns: { column: number; key: string }[];
  private readonly leastCells: number;
  private readonly decimalComma: boolean;

  constructor(collector: FixCollector, header: string[], sample: Row[], options: FixTableOptions) {
    const { choices } = options;
    this.collector = collector;
    this.header = header;
    this.options = options;
    // Columbus loggers write the date as 260131.
    const dateOrder =
      options.dateOrder ?? (header.join().startsWith("INDEX,TAG,DATE,TIME,LATITUDE N/S") ? "ymd" : undefined);
    this.dates = new DateReader({ ...options, dateOrder }, (message) => collector.warn(message));
    this.at = Object.fromEntries(fixFields.map((field) => [field, locate(header, choices, field)])) as Record<
      FixField,
      number
    >;
    this.times = new TimeColumns(header, sample, choices.t);
    this.positions = new PositionColumns(header, choices, sample);
    this.dates.judgeNumbers(sample.map(({ cells }) => this.times.text(cells)));
    Object.assign(this.at, { t: Math.min(...this.times.columns), lon: this.positions.lon, lat: this.positions.lat });
    const used = [...Object.values(this.at), ...this.times.columns];
    this.propColumns = [...header.keys()]
      .filter((column) => !used.includes(column))
      .map((column) => ({ column, key: propNameOf(header[column]) || `column${column + 1}` }));
    // A row may lack trailing cells, but one that stops at a field of the fix may have been cut within it.
    this.leastCells = Math.min(header.findLastIndex((name) => name !== "") + 1 || header.length, Math.max(...used) + 2);
    this.decimalComma = sample.some((row) => this.hasDecimalComma(row));
    // A speed that only its unit gives away stays a prop too.
    if (this.at.speed < 0 && !choices.speed) this.at.speed = header.findIndex((name) => speedColumnNamed(name));
    this.speed = speedColumnNamed(header[this.at.speed] ?? "");
    const pair = sample.find(({ cells }) => this.positions.pointOf(cells)?.isOrderAssumed);
    if (pair) collector.warn(assumedOrder(header[this.at.lon], pair.cells[this.at.lon]));
  }

  /** The name of the column that fills each field. Throws unless every field that a fix needs has one. */
  checkColumns(): Record<string, string> {
    const { choices, soleId, timeUnit } = this.options;
    const columns: Record<string, string> = {};
    for (const field of ["lon", "lat", "t", "id", "speed", "heading"] as const) {
      if (this.at[field] >= 0) continue;
      const isOptional = field === "speed" || field === "heading" || (field === "id" && soleId !== undefined);
      if (choices[field] === "@row" && field === "id") columns.id = "@row";
      else if (choices[field] !== undefined || !isOptional) throw this.missing(field);
    }
    for (const field of fixFields) if (this.at[field] >= 0) columns[field] = this.header[this.at[field]];
    columns.t = this.times.columns.map((column) => this.header[column]).join("+");
    const doubt = timeUnit ? undefined : this.times.doubtEpoch();
    if (doubt) this.collector.warn(doubt);
    return columns;
  }

  /** The row's time, or nothing while its date is ambiguous. */
  timeOf({ cells }: Row): number | undefined {
    const { offset } = this.times;
    if (offset >= 0) this.dates.rowZone = zoneInCell(cells[offset], this.header[offset]);
    return this.times.problem(cells) ? Number.NaN : this.dates.read(this.timeText(cells));
  }

  timeText(cells: string[]): string {
    return this.times.text(cells);
  }

  add(row: Row, timeMs: number): void {
    const time = Number.isNaN(timeMs)
      ? (this.times.problem(row.cells) ?? unreadableTime("t", this.timeText(row.cells)))
      : timeMs;
    this.addFix(row, time, this.options.soleId, this.decimalComma);
  }

  /** Adds a row that is judged by itself, whatever the sample and the rows before it were like. */
  addAlone(row: Row, fallbacks: Fallbacks): void {
    const [date, clock] = this.times.columns.map((column) => row.cells[column] ?? "");
    const time = this.options.choices.t
      ? readLoneTime(this.dates, date, clock)
      : (fallbacks.timeMs ?? "t is missing; give its position with --columns");
    this.addFix(row, time, fallbacks.id, this.hasDecimalComma(row));
  }

  private hasDecimalComma({ cells }: Row): boolean {
    return this.at.lon !== this.at.lat && /\d,\d/.test(cells[this.at.lon] ?? "");
  }

  /** `time` is epoch milliseconds, or why the row has none. */
  private addFix(
    { cells, line, problem }: Row,
    time: number | string,
    fallbackId: Fallbacks["id"],
    decimalComma: boolean,
  ): void {
    const { collector, at, header } = this;
    collector.position = line;
    collector.rows++;
    if (problem) {
      collector.reject("bad_record", problem);
      return;
    }
    if (
      cells.length < this.leastCells ||
      (cells.length > header.length && cells.slice(header.length).some((cell) => cell !== ""))
    ) {
      collector.reject(
        "bad_record",
        `the row has ${cells.length} cells and the header ${header.length}; is a delimiter missing, or an unquoted one in a cell?`,
      );
      return;
    }
    if (typeof time === "string") {
      collector.reject("bad_time", time);
      return;
    }
    const props: [string, Scalar][] = [];
    for (const { column, key } of this.propColumns) {
      if (!cells[column]) continue;
      const value = cellValue(unguardFormula(cells[column]), decimalComma);
      props.push([key, typeof value === "string" ? detached(value) : value]);
    }
    const id =
      this.options.choices.id === "@row"
        ? collector.idOfRow(collector.rows)
        : at.id >= 0
          ? detached(unguardFormula(cells[at.id]))
          : fallbackId;
    const [lon, lat] = this.positions.read(cells);
    collector.add(
      id,
      time,
      lon,
      lat,
      at.speed < 0 ? undefined : readSpeed(cells[at.speed], this.options.speedUnit, this.speed),
      numberIn(cells, at.heading),
      props.length > 0 ? props : undefined,
    );
  }

  private missing(field: FixField): Error {
    const choice = this.options.choices[field];
    const what = {
      id: "the id",
      t: "the time",
      lon: "the longitude",
      lat: "the latitude",
      speed: "speed",
      heading: "heading",
    }[field];
    const times = field === "t" ? this.times.candidates.map((column) => show(this.header[column])) : [];
    const problem =
      choice === undefined
        ? `the table has no column for ${what}${times.length > 1 ? `, unless it is one of ${times.join(", ")}` : ""}`
        : `the table has no column ${show(choice)}, which columns names for ${what}`;
    const remedy =
      field === "id"
        ? "--columns id:NAME, or --columns id:@row if each row is its own object"
        : `--columns ${field}:NAME, or its position from 1`;
    const isOfPlaces = choice === undefined && (field === "t" || field === "lon");
    return (isOfPlaces ? noTrack : badRequest)(
      `${problem}; name it with ${remedy}. Its columns: ${this.header.slice(0, 40).map(show).join(", ")}`,
    );
  }
}

/** Reads a table of fixes into `collector`, pausing after each chunk. */
export async function* readFixTable(
  text: Text,
  collector: FixCollector,
  options: FixTableOptions,
): AsyncGenerator<void> {
  const table = await openTable(text, positionSearch(options.choices));
  const reader = new RowReader(collector, table.header, table.sample, options);
  collector.columns = reader.checkColumns();
  if (!table.isFound)
    throw badRequest("no row has numbers at the positions that columns gives for lon and lat; count them from 1");
  collector.positionKind = "line";
  if (table.sample.some(({ cells }) => reader.positions.pointOf(cells)?.srid))
    reader.positions.reprojections = (await import("../files/projection.js")).reprojectionsBySrid();
  let waiting: Row[] = [];
  const ambiguity = (): Error => ambiguousDate(reader.timeText(waiting[0].cells), waiting[0].line);
  for await (const rows of table.rows) {
    for (const row of rows) {
      const timeMs = reader.timeOf(row);
      if (timeMs !== undefined && waiting.length === 0) reader.add(row, timeMs);
      else waiting.push(row);
    }
    if (waiting.length > 0 && reader.timeOf(waiting[0]) !== undefined) {
      for (const row of waiting) reader.add(row, reader.timeOf(row) as number);
      waiting = [];
    }
    if (waiting.length > MOST_WAITING_ROWS) throw ambiguity();
    yield;
  }
  if (waiting.length > 0) throw ambiguity();
}
