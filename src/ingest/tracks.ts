import { badRequest } from "../protocol/errors.js";
import { fieldNames } from "../protocol/field-names.js";
import type { IngestOptions } from "../protocol/fixes.js";
import type { FixArrays } from "../protocol/frames.js";
import { FixCollector, type ParsedWrite, type TimeRules } from "./collector.js";
import { parseColumnChoices } from "./column-map.js";
import { isObject, RecordReader } from "./records.js";

/** The fixes of one request that is already parsed: a record, or a list of them. */
export function readRecords(records: unknown, rules: TimeRules, options: IngestOptions): ParsedWrite {
  const list = Array.isArray(records) ? records : [records];
  const collector = new FixCollector(rules, options.timeUnit, list.length);
  const reader = new RecordReader(collector, parseColumnChoices(options.columns, fieldNames));
  const fallbacks = { timeMs: rules.nowMs };
  for (let index = 0; index < list.length; index++) {
    collector.position = index;
    reader.read(list[index], fallbacks);
  }
  return collector.take();
}

/** The fixes of a binary frame. */
export function readArrays(arrays: unknown, rules: TimeRules): ParsedWrite {
  const { ids, timeMs, lon, lat, speed, heading } = (arrays ?? {}) as FixArrays;
  const fits = (column: unknown): boolean => column instanceof Float64Array && column.length === ids.length;
  if (!Array.isArray(ids) || ![timeMs, lon, lat, speed ?? lon, heading ?? lon].every(fits)) {
    throw badRequest("arrays must hold ids, and timeMs, lon and lat as doubles of the same length");
  }
  const collector = new FixCollector(rules, "ms", ids.length);
  for (let index = 0; index < ids.length; index++) {
    collector.position = index;
    const fixMs = collector.readTime(timeMs[index]);
    if (!Number.isNaN(fixMs))
      collector.add(ids[index], fixMs, lon[index], lat[index], speed?.[index], heading?.[index]);
  }
  return collector.take();
}

/** The records in one JSON value, which may be a collection of them. */
export function recordsIn(value: unknown, mayBeList: boolean): unknown[] {
  const list = isObject(value) ? (value.features ?? value.fixes ?? value.rows) : mayBeList ? value : undefined;
  return Array.isArray(list) ? list : [value];
}
