import { setImmediate } from "node:timers/promises";
import type { Geometry } from "geojson";
import { type Answer, type Chunk, type ColumnTypes, unitedType } from "../../joins/context.js";
import { optionalFixColumns } from "../../joins/range/plan.js";

/** A row between nodes, with the fields that merges read. Where it is to be drawn, its place on the map travels with it. */
export interface Row {
  [field: string]: unknown;
  id?: string;
  leftId?: string;
  rightId?: string;
  rank?: number;
  distance?: number;
  count?: number;
  /** Of a group that includes its fence: the start of its first visit. */
  beganMs?: number;
  $geometry?: Geometry | null;
}
export type Pages = AsyncIterable<Row[]>;

/** One node's answer. Its columns are known once its first page, or its end, has been read. */
export interface Rows {
  columns(): ColumnTypes;
  pages: Pages;
}

export const ROWS_PER_PAGE = 2048;

export async function* pagesOf(chunks: AsyncIterable<Chunk> | Chunk[], isDrawn: boolean): Pages {
  for await (const { count, row, geometry } of chunks) {
    for (let start = 0; start < count; start += ROWS_PER_PAGE) {
      const rows = Array.from({ length: Math.min(ROWS_PER_PAGE, count - start) }, (_, i) => row(start + i) as Row);
      if (isDrawn && geometry) for (const [i, drawn] of rows.entries()) drawn.$geometry = geometry(start + i);
      yield rows;
      // The group's heartbeats share this thread.
      await setImmediate();
    }
  }
}

export function rowsOf({ columns, chunks }: Answer, isDrawn: boolean): Rows {
  return { columns, pages: pagesOf(chunks, isDrawn) };
}

export function chunkOf(rows: Row[]): Chunk {
  if (!rows.some((row) => "$geometry" in row)) return { count: rows.length, row: (i) => rows[i] };
  const bare = ({ $geometry: _, ...row }: Row): Row => row;
  return { count: rows.length, row: (i) => bare(rows[i]), geometry: (i) => rows[i].$geometry ?? null };
}

/** Reads pages a row at a time. */
export class RowReader {
  private readonly pages: AsyncIterator<Row[]>;
  private page: Row[] = [];
  private at = 0;

  private constructor(pages: Pages) {
    this.pages = pages[Symbol.asyncIterator]();
  }

  static async of(pages: Pages): Promise<RowReader> {
    const reader = new RowReader(pages);
    await reader.turnPage();
    return reader;
  }

  /** Nothing at the end. */
  get row(): Row | undefined {
    return this.page[this.at];
  }

  /** Moves rows to `into` while they pass, until that has `most`. */
  async take(passes: (row: Row) => boolean, into: Row[], most: number = Infinity): Promise<void> {
    for (let { row } = this; row && into.length < most && passes(row); { row } = this) {
      into.push(row);
      if (++this.at === this.page.length) await this.turnPage();
    }
  }

  private async turnPage(): Promise<void> {
    let next = await this.pages.next();
    while (!next.done && next.value.length === 0) next = await this.pages.next();
    [this.page, this.at] = [next.done ? [] : next.value, 0];
  }
}

/** Whether one row may stand before another. */
export type RowOrder = (a: Row, b: Row) => boolean;

export function byField(key: string): RowOrder {
  return (a, b) => (a[key] as string) <= (b[key] as string);
}

/** Merges rows that are each in order, for as long as they pass. */
export async function* mergedBy(
  isInOrder: RowOrder,
  readers: RowReader[],
  passes: (row: Row) => boolean = () => true,
): Pages {
  let page: Row[] = [];
  for (;;) {
    const [first, second] = readers
      .filter(({ row }) => row && passes(row))
      .sort((a, b) => (isInOrder(a.row as Row, b.row as Row) ? -1 : 1));
    if (!first) break;
    const until = second?.row;
    await first.take((row) => passes(row) && (!until || isInOrder(row, until)), page, ROWS_PER_PAGE);
    if (page.length < ROWS_PER_PAGE) continue;
    yield page;
    page = [];
  }
  yield page;
}

/** Two nodes may each have a column that the other lacks, and then neither shows which comes first. */
function precedenceOf(name: string | undefined): number {
  const index = (optionalFixColumns as readonly unknown[]).indexOf(name);
  return index < 0 ? Infinity : index;
}

/** The columns that any has. One that is new goes behind the one before it. */
export function unitedColumns(all: ColumnTypes[]): ColumnTypes {
  const [names, types]: [string[], Map<string, ColumnTypes[string]>] = [[], new Map()];
  for (const columns of all) {
    let place = 0;
    for (const [name, type] of Object.entries(columns)) {
      while (precedenceOf(names[place]) < precedenceOf(name)) place++;
      if (!types.has(name)) names.splice(place, 0, name);
      types.set(name, unitedType(types.get(name), type));
      place = names.indexOf(name) + 1;
    }
  }
  return Object.fromEntries(names.map((name) => [name, types.get(name) as ColumnTypes[string]]));
}
