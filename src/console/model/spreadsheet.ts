// A report as CSV that a spreadsheet can add up: the table's headings, local times, and numbers without their units.
import { headingOf, kindOfField, localIso } from "../format.js";

/** Without it, Excel takes UTF-8 for the machine's own encoding. */
const BYTE_ORDER_MARK = "\ufeff";

const timeText = (ms: number): string => localIso(ms).replace("T", " ");
const rounded = (value: number, digits: number): string => String(Number(value.toFixed(digits)));
const kinds = {
  time: { unit: "", text: timeText },
  period: { unit: "", text: timeText },
  duration: { unit: " (min)", text: (ms: number) => rounded(ms / 60_000, 2) },
  distance: { unit: " (m)", text: (metres: number) => rounded(metres, 2) },
  speed: { unit: " (km/h)", text: (metresPerSecond: number) => rounded(metresPerSecond * 3.6, 1) },
};

/** A spreadsheet would run a text that begins like a formula, unless an apostrophe leads it. */
function textCell(text: string): string {
  const guarded = /^(\s*[=+\-@]|[\t\r])/.test(text) ? `'${text}` : text;
  return /[",;\t\r\n]/.test(guarded) ? `"${guarded.replaceAll('"', '""')}"` : guarded;
}

export function spreadsheetOf(rows: Record<string, unknown>[]): string[] {
  const columns = Array.from(new Set(rows.flatMap(Object.keys)), (field) => {
    const kind = kindOfField(field);
    return { field, ...(kind ? kinds[kind] : { unit: "", text: String }) };
  });
  const lineOf = (row: Record<string, unknown>): string[] =>
    columns.map(({ field, text }) => {
      const value = Object.hasOwn(row, field) ? row[field] : undefined;
      return typeof value === "number" ? text(value) : textCell(String(value ?? ""));
    });
  const header = columns.map(({ field, unit }) => textCell(headingOf(field) + unit));
  return [BYTE_ORDER_MARK, `${header.join()}\n`, ...rows.map((row) => `${lineOf(row).join()}\n`)];
}
