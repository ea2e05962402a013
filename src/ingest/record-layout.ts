import { type FixField, fieldNames, fixFields, propNameOf } from "../protocol/field-names.js";
import { type ColumnChoices, findChosen, findRanked } from "./column-map.js";
import { CLOCK_NAMES, chosenTimeColumns, DATE_NAMES } from "./tables/time-columns.js";

/** What the keys of a record stand for, by their indexes. */
export interface Layout {
  /** The key that fills each of `fixFields`, or -1. */
  fields: number[];
  /** The keys of a date and a time of day, if together they may be the time. */
  halves: number[] | undefined;
}

/** In a record, unlike a table, a bare `id` is the object's. */
const recordNames = { ...fieldNames, id: ["id", ...fieldNames.id] };

export function findLayout(keys: string[], choices: ColumnChoices<FixField>, isTable: boolean): Layout {
  const innermost = keys.map((key) => (propNameOf(key) === key ? key.slice(key.lastIndexOf(".") + 1) : ""));
  const fields = fixFields.map((field) => {
    const choice = choices[field];
    if (choice !== undefined) return findChosen(keys, choice);
    const found = isTable
      ? findRanked(keys, fieldNames[field])
      : keys.includes(field)
        ? keys.indexOf(field)
        : findRanked(keys, recordNames[field]);
    // A nested id is as likely to be the trip's or the driver's, so only --columns may name one.
    return found >= 0 || field === "id" ? found : findRanked(innermost, recordNames[field]);
  });
  const time = fields[fixFields.indexOf("t")];
  const outermost = (names: string[]): number => findRanked(findRanked(keys, names) >= 0 ? keys : innermost, names);
  const halves = choices.t ? chosenTimeColumns(keys, choices.t) : [outermost(DATE_NAMES), outermost(CLOCK_NAMES)];
  const areUsable = halves.length === 2 && !halves.includes(-1) && (time < 0 || halves.includes(time));
  return { fields, halves: areUsable ? halves : undefined };
}
