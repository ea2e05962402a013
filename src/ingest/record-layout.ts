import { type FixField, fieldNames, fixFields, propNameOf } from "../protocol/field-names.js";
import { type ColumnChoices, findChosen, findRanked } from "./column-map.js";
import type { Leaves } from "./leaves.js";
import { pointInCell } from "./shapes.js";
import { type SpeedColumn, speedColumnNamed } from "./speeds.js";
import { findOffsetColumn } from "./tables/offsets.js";
import { POINT_NAMES } from "./tables/position-columns.js";
import { CLOCK_NAMES, chosenTimeColumns, DATE_NAMES } from "./tables/time-columns.js";
import { likelyTimeColumns } from "./tables/time-guess.js";

/** What the keys of a record stand for, by their indexes. */
export interface Layout {
  /** The key that fills each field, or -1. Where lon and lat are one key, it holds a whole position. */
  at: Record<FixField, number>;
  /** The keys of a date and a time of day, if together they may be the time. */
  halves: number[] | undefined;
  offset: number;
  speed: SpeedColumn | undefined;
  /** The keys that are props, with their names as such. */
  props: [at: number, name: string][];
}

export interface LayoutRules {
  choices: ColumnChoices<FixField>;
  /** The rows of a table have their fields ranked as a table's. */
  isTable?: boolean;
  /** Whether a time or a position may be recognised by its content, which is so in files. */
  guesses?: boolean;
}

/** In a record, unlike a table, a bare `id` is the object's. */
const recordNames = { ...fieldNames, id: ["id", ...fieldNames.id] };
const MOST_LAYOUTS = 256;

function findField(keys: string[], innermost: string[], field: FixField, { choices, isTable }: LayoutRules): number {
  const choice = choices[field];
  if (choice !== undefined) return findChosen(keys, choice);
  const found = isTable
    ? findRanked(keys, fieldNames[field])
    : keys.includes(field)
      ? keys.indexOf(field)
      : findRanked(keys, recordNames[field]);
  // A nested id is as likely to be the trip's or the driver's, so only --columns may name one.
  return found >= 0 || field === "id" ? found : findRanked(innermost, recordNames[field]);
}

/** A GeoJSON point among the leaves, or a whole position in one. */
function findPosition({ keys, values }: Leaves, innermost: string[], guesses: boolean): [lon: number, lat: number] {
  const isPoint = (key: string): boolean => values[keys.indexOf(key.replace(/coordinates\.0$/, "type"))] === "Point";
  const lon = keys.findIndex((key) => key.endsWith("coordinates.0") && isPoint(key));
  if (lon >= 0) return [lon, lon + 1];
  const named = findRanked(innermost, POINT_NAMES);
  const whole = [...keys.keys()].filter(
    (at) => (at === named || guesses) && typeof values[at] === "string" && pointInCell(values[at], undefined),
  );
  const found = whole.includes(named) ? named : whole.length === 1 ? whole[0] : -1;
  return [found, found];
}

function findLayout(leaves: Leaves, rules: LayoutRules): Layout {
  const [{ keys, values }, { choices, guesses = false }] = [leaves, rules];
  const valuesOf = (at: number): unknown[] => [values[at]];
  const innermost = keys.map((key) => (propNameOf(key) === key ? key.slice(key.lastIndexOf(".") + 1) : ""));
  const at = Object.fromEntries(
    fixFields.map((field) => [field, findField(keys, innermost, field, rules)]),
  ) as Layout["at"];
  if (at.lon < 0 && at.lat < 0 && !choices.lon) [at.lon, at.lat] = findPosition(leaves, innermost, guesses);

  const outermost = (names: string[]): number => findRanked(findRanked(keys, names) >= 0 ? keys : innermost, names);
  const pair = choices.t ? chosenTimeColumns(keys, choices.t) : [outermost(DATE_NAMES), outermost(CLOCK_NAMES)];
  const halves = pair.length === 2 && !pair.includes(-1) && (at.t < 0 || pair.includes(at.t)) ? pair : undefined;
  const likely = at.t < 0 && !halves && !choices.t && guesses ? likelyTimeColumns(keys, valuesOf) : [];
  if (likely.length === 1) at.t = likely[0];

  const used = Object.values(at);
  const props = [...keys.keys()].filter((key) => !used.includes(key));
  // A speed that only its unit gives away stays a prop too.
  if (at.speed < 0 && !choices.speed) at.speed = innermost.findIndex((name) => speedColumnNamed(name));
  return {
    at,
    halves,
    offset: findOffsetColumn(innermost, valuesOf, halves ?? [at.t]),
    speed: speedColumnNamed(innermost[at.speed] ?? ""),
    props: props.map((key) => [key, propNameOf(keys[key])]),
  };
}

export function hasPosition({ at }: Layout): boolean {
  return at.lon >= 0 && at.lat >= 0;
}

export function hasTime({ at, halves }: Layout): boolean {
  return at.t >= 0 || halves !== undefined;
}

/** Remembers the layout of each list of keys, since most records have the same. */
export class Layouts {
  private readonly rules: LayoutRules;
  private readonly known = new Map<string, Layout>();
  private last: { keys: string[]; layout: Layout } | undefined;

  constructor(rules: LayoutRules) {
    this.rules = rules;
  }

  of(leaves: Leaves): Layout {
    const [{ keys, values }, last] = [leaves, this.last];
    if (last?.keys.length === keys.length && keys.every((key, at) => key === last.keys[at])) return last.layout;
    const signature = keys.join("\n");
    const layout = this.known.get(signature) ?? findLayout(leaves, this.rules);
    // What is recognised by content may be found in a later record, where this one has a gap.
    if (!this.known.has(signature) && isInDoubt(layout, keys, values)) return layout;
    if (this.known.size === MOST_LAYOUTS) this.known.clear();
    this.known.set(signature, layout);
    this.last = { keys, layout };
    return layout;
  }
}

function isInDoubt(layout: Layout, keys: string[], values: unknown[]): boolean {
  const isWhole = hasPosition(layout) && hasTime(layout);
  const isEmpty = (at: number): boolean => values[at] === null || values[at] === "";
  return keys.some(
    (key, at) => isEmpty(at) && (!isWhole || (layout.offset < 0 && /offset|ofst/i.test(key))) && mayMatter(key),
  );
}

const mayMatter = (key: string): boolean => /offset|ofst|time|stamp|date|_at$|geo|pos|loc|point|wkt/i.test(key);
