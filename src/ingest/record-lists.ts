// Finds the fixes that a JSON document keeps in a list, such as an API's page or a list for each vehicle.
import { show } from "../protocol/errors.js";
import { type FixField, fieldNames, plainName, propNameOf } from "../protocol/field-names.js";
import { limits } from "../protocol/limits.js";
import { findRanked } from "./column-map.js";
import { isOwnDialect } from "./dialects.js";
import { isObject, type JsonObject, Leaves } from "./leaves.js";
import { hasPosition, hasTime, type Layouts } from "./record-layout.js";

type Leaf = [key: string, value: unknown];

/** What a record has from the objects around its list. */
export interface Inherited {
  id?: Leaf;
  t?: Leaf;
  /** The rest, outermost first. */
  others: Leaf[];
  /** Set where the id is only better than none, or than a file's name. */
  isWeak?: boolean;
}

/** A record, or why none could be found. */
export type Listed = { record: unknown; inherited: Inherited; problem?: undefined } | { problem: string };

type List = [path: string, members: unknown[]];

const LOOKED_AT = 100;
const NOTHING: Inherited = { others: [] };

const isListOfObjects = (member: unknown): member is unknown[] =>
  Array.isArray(member) && member.slice(0, LOOKED_AT).some(isObject);

/** Of a path that `--records` gives, which may be written as in JSONPath. */
export const keysOfPath = (records: string): string[] => records.replace(/^\$\.?|\[\*?\]/g, "").split(".");

function listsIn(record: JsonObject, prefix: string = "", depth: number = 0, lists: List[] = []): List[] {
  for (const key in record) {
    const member = record[key];
    if (typeof member !== "object" || key === "props") continue;
    if (isListOfObjects(member)) lists.push([prefix + key, member]);
    else if (isObject(member) && depth < limits.nesting) listsIn(member, `${prefix}${key}.`, depth + 1, lists);
  }
  return lists;
}

export function isRowNumberName(key: string): boolean {
  return /^(id|objectid|uid)$/.test(plainName(key));
}

export class RecordLists {
  private readonly layouts: Layouts;
  private readonly chosen: string[];
  private readonly path: string[] | undefined;

  /** `records` is the path that `--records` gives. */
  constructor(layouts: Layouts, choices: Partial<Record<FixField, string>>, records: string | undefined) {
    this.layouts = layouts;
    this.chosen = [choices.lon, choices.lat].flatMap((choice) => choice ?? []);
    this.path = records === undefined ? undefined : keysOfPath(records);
  }

  /** Nothing if the value is one record itself. */
  in(value: JsonObject): Iterable<Listed> | undefined {
    return this.path ? this.along(value, this.path, NOTHING) : this.within(value, NOTHING, 0);
  }

  private within(value: JsonObject, around: Inherited, depth: number): Iterable<Listed> | undefined {
    const collection = depth === 0 ? this.collectionIn(value) : undefined;
    if (collection) {
      const id = value.features ? undefined : this.inherit(value, around).id;
      return this.each(collection, { id, others: [], isWeak: true }, depth);
    }
    const lists = depth < limits.nesting && !isFeature(value) && !isOwnDialect(value) ? listsIn(value) : [];
    if (lists.length === 0 || lists.some(([path]) => this.chosen.some((choice) => choice.startsWith(`${path}.`))))
      return undefined;
    const leaves = new Leaves(value, isListOfObjects);
    const own = this.layouts.of(leaves);
    // A position that is nested and has no time, such as a map's centre, is not the record's own.
    if (hasPosition(own) && (hasTime(own) || !leaves.keys[own.at.lon].includes("."))) return undefined;
    const found = lists.filter(([, members]) => this.holdsFixes(members, hasPosition(own), depth));
    if (found.length === 0) return undefined;
    if (found.length === 1) return this.each(found[0][1], this.inherit(value, around), depth);
    const paths = found.slice(0, 10).map(([path]) => show(path));
    const all = `${found[0][0].replace(/[^.]*$/, "")}*`;
    const remedy = `name one with --records, or pass --records ${show(all)} if each is an object's, under its id`;
    return [{ problem: `the record has several lists of positions (${paths.join(", ")}); ${remedy}` }];
  }

  /** The list of a GeoJSON collection, of a write or of a result. */
  private collectionIn(record: JsonObject): unknown[] | undefined {
    const list = record.features ?? record.fixes ?? record.rows;
    if (!Array.isArray(list)) return undefined;
    // A fix may have a field of such a name, as in `features: []`, and must not pass for a collection.
    return findRanked(Object.keys(record), fieldNames.lon) < 0 || this.holdsFixes(list, false, 0) ? list : undefined;
  }

  private holdsFixes(members: unknown[], needsTime: boolean, depth: number): boolean {
    return members.slice(0, LOOKED_AT).some((member) => {
      if (!isObject(member) || depth >= limits.nesting) return false;
      if (isFeature(member) || isOwnDialect(member)) return true;
      const layout = this.layouts.of(new Leaves(member, isListOfObjects));
      if (hasPosition(layout)) return !needsTime || hasTime(layout);
      return listsIn(member).some(([, inner]) => this.holdsFixes(inner, needsTime, depth + 1));
    });
  }

  private *each(members: unknown[], inherited: Inherited, depth: number): Generator<Listed> {
    for (const record of members) {
      const listed = isObject(record) ? this.within(record, inherited, depth + 1) : undefined;
      if (listed) yield* listed;
      // A vehicle whose list is empty is no bad fix.
      else if (inherited.isWeak || !this.isEmptyHolder(record)) yield { record, inherited };
    }
  }

  private isEmptyHolder(record: unknown): boolean {
    if (!isObject(record) || isFeature(record) || isOwnDialect(record)) return false;
    const hasEmptyList = Object.values(record).some((member) => Array.isArray(member) && member.length === 0);
    return hasEmptyList && !hasPosition(this.layouts.of(new Leaves(record)));
  }

  private *along(value: unknown, path: string[], around: Inherited): Generator<Listed> {
    const [key, ...rest] = path;
    if (key === undefined) yield* this.each(Array.isArray(value) ? value : [value], around, 0);
    else if (Array.isArray(value)) for (const member of value) yield* this.along(member, path, around);
    else if (isObject(value) && key === "*") {
      const inherited = this.inherit(value, around, (member) => typeof member === "object");
      for (const [id, member] of Object.entries(value))
        if (typeof member === "object" && member !== null)
          yield* this.along(member, rest, withLeaf(inherited, "id", ["key", id]));
    } else if (isObject(value) && Object.hasOwn(value, key))
      yield* this.along(
        value[key],
        rest,
        this.inherit(value, around, (_, at) => at === key),
      );
    else yield { problem: `the record has no ${show(key)}, which --records names` };
  }

  private inherit(
    holder: JsonObject,
    around: Inherited,
    isLeftOut?: (member: object, path: string) => boolean,
  ): Inherited {
    const leaves = new Leaves(
      holder,
      (member, path) => Array.isArray(member) || isFeature(member) || isLeftOut?.(member, path) === true,
    );
    const { at } = this.layouts.of(leaves);
    let inherited: Inherited = { ...around, isWeak: false };
    for (const [i, key] of leaves.keys.entries())
      inherited = withLeaf(inherited, i === at.id ? "id" : i === at.t ? "t" : undefined, [
        propNameOf(key),
        leaves.values[i],
      ]);
    return inherited;
  }
}

/** An id or a time from further out gives way, and becomes a prop. */
function withLeaf(inherited: Inherited, field: "id" | "t" | undefined, leaf: Leaf): Inherited {
  const other = field ? inherited[field] : leaf;
  const others = other ? [...inherited.others.filter(([key]) => key !== other[0]), other] : inherited.others;
  return { ...inherited, ...(field && { [field]: leaf }), others };
}

export function isFeature(value: object): boolean {
  return (value as JsonObject).type === "Feature" && "geometry" in value;
}
