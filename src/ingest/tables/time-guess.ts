import { plainName } from "../../protocol/field-names.js";
import { DateReader } from "./dates.js";

const TIME_WORD = /time|stamp|date|epoch|clock|(^|[^a-z])(at|ts|dt)$/i;
/** Times of something other than the fix. */
const OTHER_EVENT = /creat|updat|modif|insert|import|upload|receiv|server|sync|load|expir|due|eta$|sched|plan|birth/;
/** From 1990 to 2050, in seconds. */
const [FIRST_EPOCH, LAST_EPOCH] = [631e6, 2525e6];

function isTime(value: unknown, name: string, dates: DateReader): boolean {
  if (value instanceof Date) return true;
  const text = String(value);
  // A number of this size may as well be a telephone's.
  if (/^\d+(\.\d+)?$/.test(text))
    return (
      TIME_WORD.test(name) && [1, 1e3, 1e6, 1e9].some((unit) => +text > FIRST_EPOCH * unit && +text < LAST_EPOCH * unit)
    );
  return /\d:\d\d|\dT\d{4}/.test(text) && !Number.isNaN(dates.read(text));
}

/** The columns that may be the time by what they hold, where no name says. There is one, unless it is in doubt. */
export function likelyTimeColumns(names: readonly string[], valuesOf: (at: number) => unknown[]): number[] {
  const dates = new DateReader({});
  const holdsTimes = (at: number): boolean => {
    const values = valuesOf(at).filter((value) => value !== null && value !== undefined && value !== "");
    return values.filter((value) => isTime(value, names[at], dates)).length > 0.9 * values.length;
  };
  const tests = [
    (at: number) => new Set(valuesOf(at).map(String)).size > 1,
    (at: number) => !OTHER_EVENT.test(plainName(names[at])),
  ];
  return tests.reduce(
    (left, test) => (left.some(test) ? left.filter(test) : left),
    [...names.keys()].filter((at) => !names[at].startsWith("props.") && holdsTimes(at)),
  );
}
