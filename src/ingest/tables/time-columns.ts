import { badRequest, show } from "../../protocol/errors.js";
import { fieldNames } from "../../protocol/field-names.js";
import { findChosen, findRanked } from "../column-map.js";
import { readNumber } from "../numbers.js";
import type { Row } from "./table.js";

const DATE_NAMES = ["date", "utcdate", "dateutc", "gpsdate", "localdate", "day", "datum"];
const CLOCK_NAMES = ["time", "utctime", "timeutc", "gpstime", "localtime", "timeofday", "zeit", "uhrzeit", "timestamp"];
/** As an epoch, a smaller number is in the first weeks of 1970. It is more likely to count from some start. */
const LEAST_LIKELY_EPOCH = 1e7;

/** Whether text can be a date without a time of day, as neither a whole time nor an epoch can. */
function isBareDate(text: string): boolean {
  return !/:|\d{9}|\dT\d/.test(text);
}

/** Where a table has its times: in one column, or as a date and a time of day. */
export class TimeColumns {
  readonly columns: number[];
  private readonly sample: Row[];
  /** For a time of day without colons, such as 930: 4 digits if it has no seconds, and else 6. */
  private readonly clockDigits: number;

  constructor(header: string[], sample: Row[], choice: string | undefined) {
    this.sample = sample;
    this.columns = choice === undefined ? this.recognise(header) : chosen(header, choice);
    this.clockDigits = this.cellsOf(this.columns[1]).some((cell) => /^\d{5,6}$/.test(cell)) ? 6 : 4;
  }

  text(cells: string[]): string {
    const [first, second] = this.columns;
    if (second === undefined) return cells[first] ?? "";
    const clock = /^\d{1,6}$/.test(cells[second])
      ? cells[second].padStart(this.clockDigits, "0").replace(/\d\d(?=\d)/g, "$&:")
      : cells[second];
    return `${cells[first]} ${clock}`;
  }

  /** What is wrong with a row's time of day, if anything. A date without one would pass for midnight. */
  problem(cells: string[]): string | undefined {
    const [date, clock] = this.columns;
    if (clock === undefined || /\d/.test(cells[clock] ?? "")) return undefined;
    return `the date ${show(cells[date] ?? "")} has no time of day; fill it in, or name the date alone with --columns t:NAME`;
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
    return [likelier >= 0 ? likelier : best];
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

function chosen(header: string[], choice: string): number[] {
  const whole = findChosen(header, choice);
  return whole < 0 && choice.includes("+") ? choice.split("+", 2).map((part) => findChosen(header, part)) : [whole];
}
