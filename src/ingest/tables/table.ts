import { Parser } from "csv-parse";
import { parse } from "csv-parse/sync";
import { ensureHeap } from "../../indexes/heap.js";
import { badRequest, messageOf } from "../../protocol/errors.js";
import { peek } from "../files/bytes.js";
import { LINE_END, type Text } from "../files/text.js";
import { UNCLOSED_MARK, UNCLOSED_QUOTE, withQuotesClosed } from "./quotes.js";

export interface Row {
  cells: string[];
  /** Where the row begins, from 1. */
  line: number;
  /** Why its cells cannot be trusted, if so. */
  problem?: string;
}

/** What a reader looks for at the top of a table. */
export interface HeaderSearch {
  /** Whether these names include the columns that are needed. */
  isHeader(cells: string[]): boolean;
  /** Set when the needed columns are given by position, so that there may be no header. */
  isData?: (cells: string[]) => boolean;
  /** Where no names fit, the header is the line above the first that has such a cell. */
  isShape?: (cell: string) => boolean;
}

export interface Table {
  header: string[];
  /** False when `header` is only the likeliest row, and lacks what was looked for. */
  isFound: boolean;
  /** The first rows, to learn the table's habits from. */
  sample: Row[];
  /** Every row after the header, a chunk at a time, without blank and comment rows. */
  rows: AsyncIterable<Row[]>;
}

const DELIMITERS = [",", ";", "\t", "|", " "];
const SAMPLE_LENGTH = 1 << 16;
const LEAST_SAMPLE_ROWS = 100;
const MOST_TITLE_LINES = 100;
const MOST_ROW_BYTES = 64 * 2 ** 20;
const CELL_BYTES = 16;
const LONG_WKT = /"(MULTI)?(POLYGON|LINESTRING)/i;

function csvOptions(delimiter: string): object {
  return {
    delimiter,
    record_delimiter: ["\r\n", "\n", "\r"],
    relax_column_count: true,
    relax_quotes: true,
    ltrim: delimiter !== "\t" && delimiter !== " ",
    max_record_size: MOST_ROW_BYTES,
  };
}

/** The cells of one line, or none if its quotes do not close. */
export function splitLine(line: string, delimiter: string): string[] {
  try {
    return ((parse(line, csvOptions(delimiter))[0] ?? []) as string[]).map((cell) => cell.trim());
  } catch {
    return [];
  }
}

export function likeliestDelimiter(line: string): string {
  return DELIMITERS.slice(0, -1).reduce((best, next) =>
    splitLine(line, next).length > splitLine(line, best).length ? next : best,
  );
}

interface Top {
  header: string[];
  delimiter: string;
  /** How many lines come before the data. */
  lines: number;
  isFound: boolean;
}

/** Looks past titles and comments for the header, under each delimiter in turn. */
function findTop(lines: string[], search: HeaderSearch): Top {
  const nextData = (index: number): string | undefined =>
    lines.slice(index + 1).find((line) => /^[^#]*[\p{L}\p{N}]/u.test(line));
  let contradicted: Top | undefined;
  for (const [index, line] of lines.entries()) {
    for (const delimiter of DELIMITERS) {
      const cells = splitLine(
        line.replace(/^#+\s*/, (mark) => (line[mark.length] === delimiter ? mark : "")),
        delimiter,
      );
      if (search.isData) {
        if (line.startsWith("#") || !search.isData(cells)) continue;
        const above = splitLine(lines[index - 1] ?? "", delimiter);
        const header = cells.map(
          (_, column) => (above.length === cells.length && above[column]) || `column${column + 1}`,
        );
        return { header, delimiter, lines: index, isFound: true };
      }
      if (!search.isHeader(cells)) continue;
      const top = { header: cells, delimiter, lines: index + 1, isFound: true };
      const next = nextData(index);
      // A title or a comment may use the very words that a header would.
      if (delimiter !== " " || next === undefined || splitLine(next, delimiter).length === cells.length) return top;
      contradicted ??= top;
    }
  }
  if (contradicted) {
    const next = nextData(contradicted.lines - 1) as string;
    const width = splitLine(next, likeliestDelimiter(next)).length;
    throw badRequest(
      `the header on line ${contradicted.lines} contradicts its rows: it has ${contradicted.header.length} names between spaces, and they have ` +
        `${width} cells; give the columns by position, as in --columns id:1,t:2,lon:3,lat:4`,
    );
  }
  for (let index = 1; search.isShape && index < lines.length; index++) {
    const delimiter = likeliestDelimiter(lines[index - 1]);
    const [header, cells] = [splitLine(lines[index - 1], delimiter), splitLine(lines[index], delimiter)];
    // A long geometry may run past the sample, and leave its quote open.
    const isShaped =
      cells.length === header.length ? cells.some(search.isShape) : cells.length === 0 && LONG_WKT.test(lines[index]);
    if (isShaped && header.every((name) => !search.isShape?.(name)))
      return { header, delimiter, lines: index, isFound: true };
  }
  const widest = lines
    .map((line) => splitLine(line, likeliestDelimiter(line)))
    .reduce((a, b) => (b.length > a.length ? b : a), []);
  return { header: widest, delimiter: ",", lines: 0, isFound: false };
}

/** Opens delimited text as a spreadsheet or a person may have saved it. */
export async function openTable(text: Text, search: HeaderSearch): Promise<Table> {
  const { head, whole } = await peek(text, SAMPLE_LENGTH);
  const lines = head
    .join("")
    .slice(0, 4 * SAMPLE_LENGTH)
    .split(/(?<=\n|\r(?!\n))/, MOST_TITLE_LINES);
  const top = findTop(
    lines.map((line) => line.replace(/[\r\n]+$/, "")),
    search,
  );
  const skip = lines.slice(0, top.lines).reduce((sum, line) => sum + line.length, 0);
  const chunks = readRows(withQuotesClosed(skipping(whole, skip), top.delimiter, MOST_ROW_BYTES / 4), top);
  let sample: Row[] = [];
  for (let done = !top.isFound; !done && sample.length < LEAST_SAMPLE_ROWS; ) {
    const next = await chunks.next();
    done = next.done === true;
    sample = sample.concat(next.value ?? []);
  }
  async function* rows(): AsyncGenerator<Row[]> {
    yield sample;
    yield* chunks;
  }
  return { header: top.header, isFound: top.isFound, sample, rows: rows() };
}

async function* skipping(text: Text, length: number): Text {
  let skip = length;
  for await (const chunk of text) {
    if (chunk.length > skip) yield chunk.slice(skip);
    skip = Math.max(0, skip - chunk.length);
  }
}

function splitCells(line: string, delimiter: string, mustTrim: boolean): string[] {
  const cells: string[] = [];
  for (let start = 0, end = 0; end >= 0; start = end + 1) {
    end = line.indexOf(delimiter, start);
    const cell = end < 0 ? line.slice(start) : line.slice(start, end);
    cells.push(mustTrim ? cell.trim() : cell);
  }
  return cells;
}

async function* readRows(text: Text, top: Top): AsyncGenerator<Row[], undefined> {
  let rows: Row[] = [];
  let line = top.lines + 1;
  const isData = (cells: string[]): boolean => {
    if (cells[0].startsWith("#") && cells.filter((cell) => cell !== "").length < Math.min(3, top.header.length))
      return false;
    // Files that were joined end to end repeat their header.
    return (
      cells.some((cell) => cell !== "" && cell !== "\x1a") &&
      !cells.every((cell, column) => cell === top.header[column])
    );
  };
  /** Text that has no quote needs no parser. It ends with a line. */
  const splitRows = (chunk: string): Row[] => {
    const [lines, found] = [chunk.split(chunk.includes("\r") ? LINE_END : "\n"), [] as Row[]];
    if (lines.at(-1) === "") lines.pop();
    const isPadded = /[^\S\r\n]/.test(chunk);
    for (const own of lines) {
      const cells = splitCells(own, top.delimiter, isPadded);
      if (isData(cells)) found.push({ cells, line, problem: undefined });
      line++;
    }
    return found;
  };
  const parser = new Parser(csvOptions(top.delimiter));
  parser.on("error", () => {});
  parser.on("data", (cells: string[]) => {
    const first = line++;
    for (let column = 0; column < cells.length; column++) {
      if (LINE_END.test(cells[column])) line += cells[column].split(LINE_END).length - 1;
      cells[column] = cells[column].trim();
    }
    const problem = cells[cells.length - 1].endsWith(UNCLOSED_MARK) ? UNCLOSED_QUOTE : undefined;
    if (isData(cells)) rows.push({ cells, line: first, problem });
  });
  const take = async (step: (done: (error?: Error | null) => void) => void): Promise<Row[]> => {
    await new Promise<void>((resolve, reject) => step((error) => (error ? reject(error) : resolve()))).catch(
      (error) => {
        const cause = error.code === "CSV_QUOTE_NOT_CLOSED" ? UNCLOSED_QUOTE : messageOf(error);
        throw badRequest(`the table cannot be read from line ${line} on: ${cause}`);
      },
    );
    const taken = rows;
    rows = [];
    return taken;
  };
  // A row may be nothing but delimiters, and its list of cells is copied as it grows.
  let openLength = 0;
  let [isPlain, endedWithReturn] = [true, false];
  for await (const given of text) {
    const chunk: string = isPlain && endedWithReturn && given[0] === "\n" ? given.slice(1) : given;
    const firstLine = line;
    openLength += chunk.length;
    ensureHeap(CELL_BYTES * openLength);
    endedWithReturn = chunk.endsWith("\r");
    isPlain &&= chunk.length < MOST_ROW_BYTES / 4 && !chunk.includes('"');
    isPlain &&= chunk === "" || endedWithReturn || chunk.endsWith("\n");
    yield isPlain ? splitRows(chunk) : await take((done) => parser.write(chunk, done));
    if (line > firstLine) openLength = 0;
  }
  yield await take((done) => parser.once("error", done).once("end", done).end());
  return undefined;
}
