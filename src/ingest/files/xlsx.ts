import readWorkbook from "read-excel-file/node";
import { ensureHeap } from "../../indexes/heap.js";
import { badRequest, show } from "../../protocol/errors.js";
import { DAY_MS } from "../../protocol/time.js";
import { toBuffer } from "./bytes.js";
import type { PlainInput } from "./inputs.js";
import type { Text } from "./text.js";

/** A cell that holds only a time of day is a date before this. */
const FIRST_DATE_MS = Date.UTC(1904, 0, 3);
const ROWS_PER_CHUNK = 2000;
/** What each byte of a sheet's XML may come to while it is read. */
const GROWTH = 6;

/** A spreadsheet's times name no zone, and are a little off, being fractions of a day. */
function timeText(time: Date, isBareDate: boolean): string {
  const iso = new Date(Math.round(time.getTime() / 10) * 10).toISOString();
  return time.getTime() < FIRST_DATE_MS ? iso.slice(11, -1) : iso.slice(0, isBareDate ? 10 : -1);
}

async function* asCsv(rows: unknown[][]): Text {
  const hasClock: boolean[] = [];
  for (const row of rows)
    for (const [column, cell] of row.entries())
      hasClock[column] ||= cell instanceof Date && cell.getTime() % DAY_MS !== 0;
  const textOf = (cell: unknown, column: number): string => {
    const text = cell instanceof Date ? timeText(cell, !hasClock[column]) : String(cell ?? "");
    return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };
  for (let start = 0; start < rows.length; start += ROWS_PER_CHUNK)
    yield `${rows
      .slice(start, start + ROWS_PER_CHUNK)
      .map((row) => row.map(textOf).join())
      .join("\n")}\n`;
}

/** The sheets of a workbook that have rows, or the one that is named, each as CSV. */
export async function readSheets(
  file: PlainInput,
  wanted: string | undefined,
): Promise<{ name: string; text: Text }[]> {
  ensureHeap(GROWTH * (file.unpackedBytes ?? 0));
  const all = await readWorkbook(await toBuffer(file.bytes));
  const sheets = all.filter(({ sheet, data }) => (wanted === undefined ? data.length > 0 : sheet === wanted));
  if (sheets.length > 0) return sheets.map(({ sheet, data }) => ({ name: sheet, text: asCsv(data) }));
  const names = all.map(({ sheet }) => show(sheet)).join(", ");
  throw badRequest(
    wanted === undefined ? "the workbook is empty" : `the workbook has no sheet ${show(wanted)}, only ${names}`,
  );
}
