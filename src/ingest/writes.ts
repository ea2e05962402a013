import { toE7 } from "../geometry/plane.js";
import { type FixBatch, fixAt } from "../indexes/trajectories/columns.js";
import { badRequest } from "../protocol/errors.js";
import { fieldNames } from "../protocol/field-names.js";
import type { IngestOptions, PropsPatch, Scalar } from "../protocol/fixes.js";
import { BOOLEAN_PROP, type FixArrays, NUMBER_PROP, type PropArrays, TEXT_PROP } from "../protocol/frames.js";
import { limits } from "../protocol/limits.js";
import { LATEST_MS } from "../protocol/time.js";
import {
  ANY_TIME,
  FixCollector,
  idProblem,
  type ParsedWrite,
  type TimeRules,
  toHeading,
  toSpeed,
} from "./collector.js";
import { parseColumnChoices } from "./column-map.js";
import { RecordReader } from "./records.js";

/** The fixes of one request that is already parsed: a record, or a list of them. */
export function readRecords(records: unknown, rules: TimeRules, options: IngestOptions): ParsedWrite {
  const list = Array.isArray(records) ? records : [records];
  const collector = new FixCollector(rules, options.timeUnit, list.length);
  const reader = new RecordReader(collector, parseColumnChoices(options.columns, fieldNames), options);
  const fallbacks = { timeMs: rules.nowMs };
  for (let index = 0; index < list.length; index++) {
    collector.position = index;
    reader.read(list[index], fallbacks);
  }
  return collector.take();
}

/** Converts columns whole if the collector would have nothing to say about any of their fixes. */
function flawlessBatch({ ids, timeMs, lon, lat, speed, heading }: FixArrays, rules: TimeRules): FixBatch | undefined {
  const count = ids.length;
  const [oldestMs, newestMs] = [Math.max(1, rules.oldestMs), Math.min(LATEST_MS, rules.newestMs)];
  const [lonE7, latE7] = [new Int32Array(count), new Int32Array(count)];
  if (count > limits.fixesPerWrite) return undefined;
  for (let row = 0; row < count; row++) {
    const id = ids[row];
    if (typeof id !== "string" || idProblem(id)) return undefined;
    if (!(timeMs[row] >= oldestMs && timeMs[row] <= newestMs && Number.isInteger(timeMs[row]))) return undefined;
    if (!(Math.abs(lon[row]) <= 180 && Math.abs(lat[row]) <= 90) || (lon[row] === 0 && lat[row] === 0))
      return undefined;
    lonE7[row] = toE7(lon[row]);
    latE7[row] = toE7(lat[row]);
  }
  return {
    count,
    baseMs: 0,
    time: timeMs,
    lonE7,
    latE7,
    speed: speed && new Int32Array(speed.map(toSpeed)),
    heading: heading && new Uint16Array(heading.map(toHeading)),
    props: undefined,
    ids: ids as string[],
  };
}

/** Gives the props of each fix of a binary frame. */
function propReader(given: unknown, count: number): (index: number) => [string, Scalar][] {
  const { start, tag, value, keys, texts } = (given ?? {}) as PropArrays;
  const areTexts = (list: unknown): boolean => Array.isArray(list) && list.every((text) => typeof text === "string");
  const broken = (): Error =>
    badRequest(
      "props must hold start, tag, value, keys and texts, with a rising start for each fix and a plain value for each tag",
    );
  const areColumns = start instanceof Uint32Array && tag instanceof Uint32Array && value instanceof Float64Array;
  if (!areColumns || start.length !== count + 1 || !areTexts(keys) || !areTexts(texts)) throw broken();
  return (index) => {
    const props: [string, Scalar][] = [];
    if (start[index] > start[index + 1]) throw broken();
    for (let at = start[index]; at < start[index + 1]; at++) {
      const kind = tag[at] & 3;
      const key = keys[tag[at] >>> 2];
      const scalar = kind === TEXT_PROP ? texts[value[at]] : kind === NUMBER_PROP ? value[at] : value[at] !== 0;
      if (key === undefined || scalar === undefined || kind > BOOLEAN_PROP || !Number.isFinite(value[at]))
        throw broken();
      props.push([key, scalar]);
    }
    return props;
  };
}

/** The fixes of a binary frame. The write may keep its arrays. */
export function readArrays(arrays: unknown, rules: TimeRules, props?: unknown): ParsedWrite {
  const { ids, timeMs, lon, lat, speed, heading } = (arrays ?? {}) as FixArrays;
  const fits = (column: unknown): boolean => column instanceof Float64Array && column.length === ids.length;
  if (!Array.isArray(ids) || ![timeMs, lon, lat, speed ?? lon, heading ?? lon].every(fits)) {
    throw badRequest("arrays must hold ids, and timeMs, lon and lat as doubles of the same length");
  }
  const propsAt = props === undefined ? undefined : propReader(props, ids.length);
  const batch = !propsAt && flawlessBatch(arrays as FixArrays, rules);
  if (batch) return { batch, rejections: {}, errors: [], stamped: 0 };
  const collector = new FixCollector(rules, "ms", ids.length);
  for (let index = 0; index < ids.length; index++) {
    collector.position = index;
    const fixMs = collector.readTime(timeMs[index]);
    if (!Number.isNaN(fixMs))
      collector.add(ids[index], fixMs, lon[index], lat[index], speed?.[index], heading?.[index], propsAt?.(index));
  }
  return collector.take();
}

/** Props as `setProps` is given them, checked and flattened just as those of a fix. */
export function readPatch(props: object): PropsPatch {
  const { batch, errors } = readRecords({ id: "any", lon: 1, lat: 1, props }, ANY_TIME, {});
  if (errors.length > 0) throw badRequest(errors[0].message);
  return { ...Object.fromEntries(batch.cleared?.map(({ key }) => [key, null]) ?? []), ...fixAt(batch, 0, "").props };
}
