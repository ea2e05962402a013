import { badRequest, show } from "../../protocol/errors.js";
import { type TimeUnit, toEpochMs, type Zone } from "../../protocol/time.js";
import { zoneNamed } from "../../protocol/zones.js";

export const dateOrders = ["dmy", "mdy", "ymd"] as const;
type DateOrder = (typeof dateOrders)[number];

const MONTHS = "january february march april may june july august september october november december".split(" ");
const CLOCK =
  /(?:^|[\sT,_])(\d\d?):(\d\d)(?::(\d\d)([.,]\d+)?)?\s*(?:([ap])\.?m\.?)?\s*(?:(?:UTC|GMT)?([+-]\d\d(?::?\d\d)?)|(Z|UTC|GMT))?$/i;
const NUMERIC_DATE = /^(\d{1,4})([./-]) ?(\d\d?)\2 ?(\d{1,4})\.?$/;
const COMPACT = /^((?:19|20)\d\d)(\d\d)(\d\d)(?:\s?(\d\d)(\d\d)(\d\d)?)?$/;

export interface DateOptions {
  timeUnit?: TimeUnit;
  timezone?: string;
  dateOrder?: DateOrder;
}

/** Reads the times of one file, as people and spreadsheets write them. */
export class DateReader {
  /** Given, or settled by the first date that can be read only one way. */
  private order: DateOrder | undefined;
  private readonly givenOrder: DateOrder | undefined;
  private readonly unit: TimeUnit | undefined;
  private readonly givenZone: Zone | undefined;
  /** The zone of the row at hand, where a column gives its offset. */
  rowZone: Zone | undefined;

  /** Whether the file's numbers are dates such as 20260131, and no epochs. Unsettled, each is judged by itself. */
  private isCompact: boolean | undefined;

  constructor({ timeUnit, timezone, dateOrder }: DateOptions, warn?: (message: string) => void) {
    this.order = dateOrder;
    this.givenOrder = dateOrder;
    this.unit = timeUnit;
    this.givenZone = timezone === undefined ? undefined : zoneNamed(timezone, warn);
  }

  private get zone(): Zone | undefined {
    return this.rowZone ?? this.givenZone;
  }

  /** Few epochs happen to spell a date, so a sample tells which of the two a column holds. */
  judgeNumbers(sample: string[]): void {
    const numbers = sample.filter((text) => /^\d+$/.test(text));
    if (numbers.length > 1)
      this.isCompact = numbers.filter((text) => !Number.isNaN(this.readCompact(text))).length > numbers.length / 2;
  }

  /** Epoch milliseconds; NaN if unreadable; nothing while day and month cannot yet be told apart. */
  read(text: string): number | undefined {
    const isNumber = /^[+-]?[\d.,]+(e\+?\d+)?$/i.test(text) && !NUMERIC_DATE.test(text);
    if (isNumber) return this.readNumber(text.replace(",", "."));
    const ms = toEpochMs(text, this.unit, this.zone);
    if (!Number.isNaN(ms) || text.length > 64) return ms;

    const clock = CLOCK.exec(text);
    const compact = COMPACT.exec(text);
    if (compact) return this.readCompact(text);
    const date = this.readDate(text.slice(0, clock?.index).replace(/[\s,]+$/, ""));
    if (date === undefined) return undefined;
    const [, hour = "0", minute = "00", second = "00", fraction = "", half, offset, utc] = clock ?? [];
    if (half && +hour > 12) return Number.NaN;
    const hours = half ? (+hour % 12) + (half.toLowerCase() === "p" ? 12 : 0) : +hour;
    return toEpochMs(
      `${date}T${hours}:${minute}:${second}${fraction}${offset ?? (utc ? "Z" : "")}`,
      undefined,
      this.zone,
    );
  }

  /** As `read`, for a date that no other may settle. */
  readAlone(text: string): number | undefined {
    this.order = this.givenOrder;
    return this.read(text);
  }

  private readNumber(text: string): number {
    // A spreadsheet shows a long number as 1.49E+09, and saves what it shows, which has lost the seconds.
    if (/e/i.test(text) && text.search(/e/i) < 11) return Number.NaN;
    // Twelve digits are also milliseconds of the 1970s, so one alone does not count as a date.
    const asDate = (this.isCompact ?? text.length !== 12) ? this.readCompact(text) : Number.NaN;
    return Number.isNaN(asDate) && !this.isCompact ? toEpochMs(text, this.unit) : asDate;
  }

  private readCompact(text: string): number {
    const [, year, month, day, hour = "00", minute = "00", second = "00"] =
      (this.unit === undefined && COMPACT.exec(text)) || [];
    return year ? toEpochMs(`${year}-${month}-${day}T${hour}:${minute}:${second}`, undefined, this.zone) : Number.NaN;
  }

  /** The date as ISO 8601, or text that is none. */
  private readDate(text: string): string | undefined {
    const iso = (year: string, month: string | number, day: string): string => {
      const fullYear = year.length === 2 ? +year + (+year < 69 ? 2000 : 1900) : year;
      return `${fullYear}-${String(month).padStart(2, "0")}-${day.padStart(2, "0")}`;
    };
    if (/^\d{8}$/.test(text)) return iso(text.slice(0, 4), text.slice(4, 6), text.slice(6));
    const isPacked = /^\d{6}$/.test(text);
    if (isPacked && !this.givenOrder) return undefined;
    const [, first, separator, second, third] =
      NUMERIC_DATE.exec(isPacked ? text.replace(/\d\d(?=\d)/g, "$&/") : text) ?? [];
    if (first?.length === 4 || (first && this.order === "ymd")) return iso(first, second, third);
    if (first) {
      // Nobody writes the month first with dots.
      if (+first > 12 !== +second > 12 || separator === ".") this.order ??= +second > 12 ? "mdy" : "dmy";
      if (!this.order && +first !== +second && +first <= 12) return undefined;
      return this.order === "mdy" ? iso(third, first, second) : iso(third, second, first);
    }
    const words = text.toLowerCase().match(/[a-z]{3,}/g) ?? [];
    const month = MONTHS.findIndex((name) => words.some((word) => name.startsWith(word))) + 1;
    const numbers = text.match(/\d+/g) ?? [];
    if (numbers.length !== 2) return "no date";
    return numbers[0].length === 4 ? iso(numbers[0], month, numbers[1]) : iso(numbers[1], month, numbers[0]);
  }
}

export function ambiguousDate(text: string, line: number): Error {
  return badRequest(
    `the date ${show(text)} on line ${line} could be day-first or month-first, and no other date settles it; pass --date-order dmy or mdy${/^\d{6}/.test(text) ? ", or ymd if the year comes first" : ""}`,
  );
}
