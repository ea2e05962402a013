import { setImmediate as nextTurn } from "node:timers/promises";
import type { Geometry } from "geojson";
import { ensureHeap } from "../../indexes/heap.js";
import { badRequest, show } from "../../protocol/errors.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import { suggestAmong } from "../../protocol/suggest.js";
import { type Answer, type Chunk, type ColumnTypes, nestedName, type QueryContext } from "../context.js";

type Row = Record<string, unknown>;

const TYPE_ORDER = ["number", "string", "boolean", "object"];
const isMissing = (value: unknown): boolean => value === undefined || value === null;

/** Numbers, texts, false and true, and then lists and objects by their JSON. What is missing comes last, also going down. */
export function compareValues(a: unknown, b: unknown, direction: number = 1): number {
  if (isMissing(a) || isMissing(b)) return Number(isMissing(a)) - Number(isMissing(b));
  if (typeof a !== typeof b) return direction * (TYPE_ORDER.indexOf(typeof a) - TYPE_ORDER.indexOf(typeof b));
  if (typeof a === "object") return compareValues(JSON.stringify(a), JSON.stringify(b), direction);
  return a === b ? 0 : (a as number) < (b as number) ? -direction : direction;
}

/** Reads a field by the name that a table gives it. */
export function readerOf(field: string): (row: Row) => unknown {
  const [group, key] = nestedName(field) ?? [];
  if (group && key !== undefined)
    return (row) => (row[group] && Object.hasOwn(row[group], key) ? (row[group] as Row)[key] : undefined);
  return field === "duration"
    ? (row) => row.duration ?? (row.end as number) - (row.start as number)
    : (row) => row[field];
}

function checkFields(fields: string[], columns: ColumnTypes, query: ParsedQuery): void {
  const isOfFixes = query.type === "fixes" || query.type === "positions";
  const flat = Object.keys(columns).filter((name) => columns[name] !== "geometry");
  // Which of its optional fields an answer has depends on the data.
  const known = [
    ...new Set([...flat, ...("end" in columns ? ["duration"] : []), ...(isOfFixes ? ["speed", "heading"] : [])]),
  ];
  const included: readonly string[] = ("include" in query && query.include) || [];
  const groups = {
    props: isOfFixes,
    featureProps: included.includes("featureProps"),
    leftProps: included.includes("props"),
    rightProps: included.includes("props"),
  };
  const unknown = fields.find(
    (field) => !known.includes(field) && !groups[nestedName(field)?.[0] as keyof typeof groups],
  );
  if (unknown !== undefined)
    throw badRequest(
      `orderBy names ${show(unknown)}, which these rows lack; ${suggestAmong(unknown, known.slice(0, 100), "Their fields")}`,
    );
}

interface Entry {
  keys: unknown[];
  row: object;
  geometry: Geometry | null | undefined;
  bytes: number;
}

/** So many rows are sorted or merged between two turns of the event loop. */
const ROWS_PER_STEP = 1 << 14;
const ROW_BYTES = 400;

const bytesOf = (entries: Entry[]): number => entries.reduce((sum, { bytes }) => sum + bytes, 0);

/** Sorted runs of rows, oldest first, of which only the first `most` rows matter. */
class Sorter {
  private readonly directions: number[];
  private readonly most: number;
  private readonly runs: Entry[][] = [];
  /** Of the rows that it holds. */
  bytes = 0;

  constructor(directions: number[], most: number) {
    this.directions = directions;
    this.most = most;
  }

  /** Whether a later row with these keys could be among the first. */
  wants(keys: unknown[]): boolean {
    const last = this.runs[0]?.[this.most - 1];
    return last === undefined || this.compare(keys, last.keys) < 0;
  }

  /** Runs of like length are merged, so that each row is moved a logarithmic number of times. */
  async add(entries: Entry[], isLast: boolean): Promise<Entry[]> {
    const { runs } = this;
    let run = entries.sort((a, b) => this.compare(a.keys, b.keys)).slice(0, this.most);
    this.bytes += bytesOf(run);
    while (runs.length > 0 && (isLast || runs[runs.length - 1].length <= 2 * run.length))
      run = await this.merge(runs.pop() as Entry[], run);
    runs.push(run);
    return run;
  }

  private async merge(older: Entry[], newer: Entry[]): Promise<Entry[]> {
    const merged: Entry[] = [];
    let [i, j] = [0, 0];
    while (merged.length < Math.min(this.most, older.length + newer.length)) {
      const isNewer = i === older.length || (j < newer.length && this.compare(newer[j].keys, older[i].keys) < 0);
      if (merged.push(isNewer ? newer[j++] : older[i++]) % (4 * ROWS_PER_STEP) === 0) await nextTurn();
    }
    this.bytes -= bytesOf(older.slice(i)) + bytesOf(newer.slice(j));
    return merged;
  }

  private compare(a: unknown[], b: unknown[]): number {
    for (let i = 0; i < a.length; i++) {
      const order = compareValues(a[i], b[i], this.directions[i]);
      if (order !== 0) return order;
    }
    return 0;
  }
}

/** The answer in the order of `orderBy`. With a `limit` it holds a few times that many rows, and one more to show that there were more. */
export function ordered(answer: Answer, query: ParsedQuery, context: QueryContext, isDrawn: boolean): Answer {
  const given = [query.orderBy ?? []].flat();
  if (given.length === 0 || query.count) return answer;
  const fields = given.map((field) => field.replace(/^-/, ""));
  const readers = fields.map(readerOf);
  const sorter = new Sorter(
    given.map((field) => (field.startsWith("-") ? -1 : 1)),
    (query.limit ?? Infinity) + 1,
  );

  function entriesOf(chunk: Chunk, start: number): Entry[] {
    const entries: Entry[] = [];
    for (let i = start; i < Math.min(chunk.count, start + ROWS_PER_STEP); i++) {
      const row = chunk.row(i);
      const keys = readers.map((read) => read(row as Row));
      if (!sorter.wants(keys)) continue;
      const geometry = isDrawn ? chunk.geometry?.(i) : undefined;
      const bytes = ROW_BYTES + (chunk.extraBytes?.(i) ?? 0) + (geometry ? 4 * JSON.stringify(geometry).length : 0);
      ensureHeap(bytes);
      entries.push({ keys, row, geometry, bytes });
    }
    return entries;
  }

  async function* chunks(): AsyncGenerator<Chunk> {
    let [reserved, isChecked] = [0, false];
    for await (const chunk of answer.chunks) {
      if (!isChecked) checkFields(fields, answer.columns(), query);
      isChecked = true;
      for (let start = 0; start < chunk.count; start += ROWS_PER_STEP) {
        await sorter.add(entriesOf(chunk, start), false);
        // This also ends a query that has been cancelled.
        context.reserve(Math.max(0, sorter.bytes - reserved));
        reserved = Math.max(reserved, sorter.bytes);
        await nextTurn();
      }
    }
    if (!isChecked) checkFields(fields, answer.columns(), query);
    const all = await sorter.add([], true);
    const geometry = (i: number): Geometry | null => all[i].geometry ?? null;
    yield { count: all.length, row: (i) => all[i].row, extraBytes: (i) => all[i].bytes - ROW_BYTES, geometry };
  }
  return { ...answer, chunks: chunks() };
}
