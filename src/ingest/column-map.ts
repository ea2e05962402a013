import { badRequest, show } from "../protocol/errors.js";
import { plainName } from "../protocol/field-names.js";
import { suggest } from "../protocol/suggest.js";

/** What `--columns` says: for some fields, a name or a position from 1. */
export type ColumnChoices<Field extends string> = Partial<Record<Field, string>>;

export function parseColumnChoices<Field extends string>(
  text: string | undefined,
  names: Record<Field, string[]>,
): ColumnChoices<Field> {
  const fields = Object.keys(names) as Field[];
  const choices: ColumnChoices<Field> = {};
  for (const pair of text ? text.split(",") : []) {
    const [, given, column] = /^\s*([^:=]+?)\s*[:=]\s*(.*\S)\s*$/.exec(pair.slice(0, 1000)) ?? [];
    if (!column) throw badRequest(`columns has ${show(pair)}; write field:column, as in "id:MMSI,t:BaseDateTime"`);
    const field = fields.find((candidate) => names[candidate].includes(plainName(given)));
    if (!field) throw badRequest(`columns names the unknown field ${show(given)}; ${suggest(given, fields)}`);
    choices[field] = column;
  }
  return choices;
}

export function isPosition(choice: string | undefined): boolean {
  return /^\d+$/.test(choice ?? "");
}

/** The index of the column that a choice names, or -1. */
export function findChosen(header: readonly string[], choice: string): number {
  if (header.includes(choice)) return header.indexOf(choice);
  if (isPosition(choice)) return Number(choice) <= header.length ? Number(choice) - 1 : -1;
  return header.findIndex((name) => plainName(name) === plainName(choice));
}

/** The index of the column with the best of some names, or -1. A unit in brackets, as in "Lat (deg)", is overlooked. */
export function findRanked(header: readonly string[], ranking: readonly string[]): number {
  const plain = header.map((name) => plainName(name.replace(/[([](deg(rees?)?|°|utc|wgs ?84|m\/s|dd)[)\]]\s*$/i, "")));
  for (const name of ranking) if (plain.includes(name)) return plain.indexOf(name);
  return -1;
}

/** The index of a field's column, as chosen or else as ranked, or -1. */
export function findColumn(header: readonly string[], choice: string | undefined, ranking: readonly string[]): number {
  return choice === undefined ? findRanked(header, ranking) : findChosen(header, choice);
}
