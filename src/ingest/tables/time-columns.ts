import { badRequest, show } from "../../protocol/errors.js";
import { fieldNames } from "../../protocol/field-names.js";
import { unreadableTime } from "../../protocol/time.js";
import { findChosen, findRanked } from "../column-map.js";
import { readNumber } from "../numbers.js";
import type { DateReader } from "./dates.js";
import { findOffsetColumn } from "./offsets.js";
import type { Row } from "./table.js";
import { likelyTimeColumns } from "./time-guess.js";

export const DATE_NAMES = ["date", "utcdate", "dateutc", "gpsdate", "localdate", "day", "datum"];
export const CLOCK_NAMES = [
  "time",
  "utctime",
  "timeutc",
  "gpstime",
  "localtime",
  "timeofday",
  "zeit",
  "uhrzeit",
  "timestamp",
];
/** As an epoch, a smaller number is in the first weeks of 1970. It is more likely to count from some start. */
const LEAST_LIKELY_EPOCH = 1e7;

/** Whether text can be a date without a time of day, as neither a whole time nor an epoch can. */
function isBareDate(text: string): boolean {
  return !/:|\d{9}|\dT\d/.test(text);
}

/** Whether two fields of a record are the halves of one time, even if the second is blank. */
export function areDateAndClock(date: string, clock: string): boolean {
  return /\d\D+\d|^\d{8}$/.test(date) && isBareDate(date) && /^\d\d?:\d\d|^\d{1,6}$|^\D*$/.test(clock);
}

/** `digits` is the full length of a time of day without colons. */
function joined(date: string, clock: string, digits: number): string {
  return `${date} ${/^\d{1,6}$/.test(clock) ? clock.padStart(digits, "0").replace(/\d\d(?=\d)/g, "$&:") : clock}`;
}

/** A date without its time of day would pass for midnight. */
function missingClock(date: string, clock: string): string | undefined {
  if (/\d/.test(clock)) return undefined;
  return `the date ${show(date)} has no time of day; fill it in, or name the date alone with --columns t:NAME`;
}

/** A time, or a date and its time of day, with no other rows to learn from: epoch milliseconds, or what is wrong. */
export function readLoneTime(dates: DateReader, date: string, clock?: string): number | string {
  let text = date;
  if (clock !== undefined) {
    const problem = missingClock(date, clock);
    if (problem) return problem;
    if (/^[1-9]\d{0,3}$/.test(clock))
      return `the time of day ${show(clock)} could end in minutes or in seconds; write it with colons`;
    text = joined(date, clock, clock.length > 4 ? 6 : 4);
  }
  const timeMs = dates.readAlone(text);
  if (timeMs === undefined)
    return `the date ${show(text)} could be day-first or month-first; write it year first, as in 2026-01-31`;
  return Number.isNaN(timeMs) ? unreadableTime("t", text) : timeMs;
}

/** Where a table has its times: in one column, or as a date and a time of day. */
export class TimeColumns {
  readonly columns: number[];
  /** The column of each row's UTC offset, or -1. */
  readonly offset: number;
  /** Where no name fits: the columns that hold times. */
  candidates: number[] = [];
  private readonly sample: Row[];
  /** For a time of day without colons, such as 930: 4 digits if it has no seconds, and else 6. */
  private readonly clockDigits: number;

  constructor(header: string[], sample: Row[], choice: string | undefined) {
    this.sample = sample;
    this.columns = choice === undefined ? this.recognise(header) : chosenTimeColumns(header, choice);
    this.clockDigits = this.cellsOf(this.columns[1]).some((cell) => /^\d{5,6}$/.test(cell)) ? 6 : 4;
    this.offset = findOffsetColumn(header, (column) => this.cellsOf(column), this.columns);
  }

  text(cells: string[]): string {
    const [first, second] = this.columns;
    if (second === undefined) return cells[first] ?? "";
    return joined(cells[first] ?? "", cells[second] ?? "", this.clockDigits);
  }

  /** What is wrong with a row's time of day, if anything. */
  problem(cells: string[]): string | undefined {
    const [date, clock] = this.columns;
    return clock === undefined ? undefined : missingClock(cells[date] ?? "", cells[clock] ?? "");
  }

  /** Refuses, or gives a warning about, numbers that are unlikely to be the epoch that they would be read as. */
  doubtEpoch(): string | undefined {
    if (this.columns.length > 1 || !this.isCounter(this.columns[0])) return undefined;
    const times = this.cellsOf(this.columns[0]).map(readNumber) as number[];
    if (times.some((time) => !Number.isInteger(time)) && times.every((time) => time > 25_569 && time < 73_051)) {
      throw badRequest(
        `the times, such as ${times[0]}, look like a spreadsheet's day numbers; save them as dates, or pass --time-unit s if they are seconds`,
      );
    }
    return `the times, such as ${times[0]}, were read as seconds into 1970; if that is wrong, name their column with --columns t:NAME`;
  }

  private recognise(header: string[]): number[] {
    const [date, clock] = [findRanked(header, DATE_NAMES), findRanked(header, CLOCK_NAMES)];
    const best = findRanked(header, fieldNames.t);
    const clocks = this.cellsOf(clock).filter((cell) => /\d/.test(cell));
    const isClock =
      clocks.length > 0
        ? clocks.some((cell) => /^\d\d?:\d\d|^\d{3,6}$/.test(cell))
        : clock >= 0 && this.cellsOf(date).every(isBareDate);
    if (date >= 0 && isClock && (best === clock || best === date || best < 0)) return [date, clock];
    const others = header.map((name, column) => (this.isCounter(column) ? "" : name));
    const likelier = this.isCounter(best) ? findRanked(others, fieldNames.t) : -1;
    if (best >= 0) return [likelier >= 0 ? likelier : best];
    this.candidates = likelyTimeColumns(header, (column) => this.cellsOf(column));
    return this.candidates.length === 1 ? this.candidates : [-1];
  }

  private isCounter(column: number): boolean {
    const values = this.cellsOf(column).map(readNumber);
    return (
      values.length > 0 && values.every((value) => typeof value === "number" && Math.abs(value) < LEAST_LIKELY_EPOCH)
    );
  }

  private cellsOf(column: number): string[] {
    return this.sample.flatMap(({ cells }) => cells[column] || []);
  }
}

/** The column that a choice names, or the two of `DATE+TIME`. */
export function chosenTimeColumns(header: string[], choice: string): number[] {
  const whole = findChosen(header, choice);
  return whole < 0 && choice.includes("+") ? choice.split("+", 2).map((part) => findChosen(header, part)) : [whole];
}
