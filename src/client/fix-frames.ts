import { fieldNames, plainName } from "../protocol/field-names.js";
import type { FixInput, IngestOptions } from "../protocol/fixes.js";
import { BOOLEAN_PROP, type FixArrays, NUMBER_PROP, type PropArrays, TEXT_PROP } from "../protocol/frames.js";
import { pack } from "../protocol/pack.js";
import { toEpochMs } from "../protocol/time.js";

/** Below this, packing costs more than it saves. */
const LEAST_BINARY_FIXES = 32;
const timeNames = new Set(fieldNames.t);

/** The server overlooks a unit in brackets, and knows a path by its last part too. */
function isTimeName(key: string): boolean {
  const bare = key.replace(/[([][^()[\]]*[)\]]\s*$/, "");
  return [bare, bare.slice(bare.lastIndexOf(".") + 1)].some((name) => timeNames.has(plainName(name)));
}

/** Whether the server would find a time in a record, under any of its names. */
function hasTime(record: unknown, depth: number): boolean {
  if (typeof record !== "object" || record === null) return false;
  return Object.entries(record).some(
    ([key, value]) =>
      value !== undefined && (isTimeName(key) || (key !== "props" && depth < 3 && hasTime(value, depth + 1))),
  );
}

/** Gives the present time to fixes that have none, so that sending one again cannot store it twice. */
export function stamp(
  fixes: readonly FixInput[],
  options: IngestOptions,
): { fixes: readonly FixInput[]; stamped: number } {
  const namesTime = options.columns?.split(",").some((pair) => timeNames.has(plainName(pair.split(/[:=]/)[0])));
  if (namesTime || fixes.every((fix) => fix?.t !== undefined)) return { fixes, stamped: 0 };
  const t = new Date();
  let stamped = 0;
  const all = fixes.map((fix) => {
    if (typeof fix !== "object" || fix === null || Array.isArray(fix) || hasTime(fix, 0)) return fix;
    stamped++;
    const { type, properties } = fix as { type?: unknown; properties?: object };
    return type === "Feature" ? { ...fix, properties: { ...properties, t } } : { ...fix, t };
  });
  return { fixes: all, stamped };
}

/** Nothing if a prop needs JSON: to be flattened, to clear another, or to be told what is wrong with it. */
function toPropArrays(fixes: readonly FixInput[]): PropArrays | undefined {
  const [start, tags, values] = [new Uint32Array(fixes.length + 1), [] as number[], [] as number[]];
  const [keys, texts] = [new Map<string, number>(), new Map<string, number>()];
  const indexIn = (list: Map<string, number>, text: string): number =>
    list.get(text) ?? list.set(text, list.size).size - 1;
  for (let i = 0; i < fixes.length; start[++i] = tags.length) {
    const { props } = fixes[i] as { props?: Record<string, unknown> };
    if (props === undefined) continue;
    if (props === null || Object.getPrototypeOf(props) !== Object.prototype) return undefined;
    for (const key in props) {
      const value = props[key];
      const isText = typeof value === "string";
      if (!isText && typeof value !== "boolean" && !Number.isFinite(value)) return undefined;
      tags.push(4 * indexIn(keys, key) + (isText ? TEXT_PROP : typeof value === "number" ? NUMBER_PROP : BOOLEAN_PROP));
      values.push(isText ? indexIn(texts, value) : Number(value));
    }
  }
  const lists = { keys: [...keys.keys()], texts: [...texts.keys()] };
  return { start, tag: new Uint32Array(tags), value: new Float64Array(values), ...lists };
}

/** The fixes as columns, but for their props; nothing if one of them needs JSON, to be told what is wrong with it. */
function toArrays(fixes: readonly FixInput[], { timeUnit, columns }: IngestOptions): FixArrays | undefined {
  const { length } = fixes;
  if (length < LEAST_BINARY_FIXES || columns !== undefined) return undefined;
  const arrays: FixArrays = {
    ids: new Array(length),
    timeMs: new Float64Array(length),
    lon: new Float64Array(length),
    lat: new Float64Array(length),
  };
  for (let i = 0; i < length; i++) {
    const fix = fixes[i];
    for (const key in fix)
      if (
        key !== "id" &&
        key !== "t" &&
        key !== "lon" &&
        key !== "lat" &&
        key !== "speed" &&
        key !== "heading" &&
        key !== "props"
      )
        return undefined;
    if (
      typeof fix?.lon !== "number" ||
      typeof fix.lat !== "number" ||
      (typeof fix.id !== "string" && typeof fix.id !== "number")
    )
      return undefined;
    arrays.ids[i] = fix.id;
    arrays.timeMs[i] = toEpochMs(fix.t, timeUnit);
    arrays.lon[i] = fix.lon;
    arrays.lat[i] = fix.lat;
    if (Number.isNaN(arrays.timeMs[i])) return undefined;
    if (fix.speed === undefined && fix.heading === undefined) continue;
    arrays.speed ??= new Float64Array(length).fill(Number.NaN);
    arrays.heading ??= new Float64Array(length).fill(Number.NaN);
    if (typeof fix.speed === "string" || typeof fix.heading === "string") return undefined;
    if (typeof fix.speed === "number") arrays.speed[i] = fix.speed;
    if (typeof fix.heading === "number") arrays.heading[i] = fix.heading;
  }
  return arrays;
}

/** An `ingest` request: as binary columns where the fixes allow it. */
export function ingestFrame(
  id: number,
  fleet: string,
  fixes: readonly FixInput[],
  options: IngestOptions,
  takesProps: boolean,
): string | Uint8Array {
  const { timeUnit, columns, ...unknown } = options;
  const arrays = Object.keys(unknown).length === 0 && toArrays(fixes, { timeUnit, columns });
  const hasProps = arrays && fixes.some((fix) => (fix as { props?: unknown }).props !== undefined);
  const props = hasProps && takesProps ? toPropArrays(fixes) : undefined;
  return arrays && (props || !hasProps)
    ? pack({ id, op: "ingest", fleet, arrays, props })
    : JSON.stringify({ ...options, id, op: "ingest", fleet, fixes });
}
