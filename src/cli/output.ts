import { Readable } from "node:stream";
import { Option } from "commander";
import { parse } from "csv-parse";
import { badRequest } from "../protocol/errors.js";
import { readableDuration } from "../protocol/time.js";
import { type Format, mediaTypes } from "../server/formats/formats.js";
import { print, printable } from "./terminal.js";

export type OutputFormat = Format | "table";
type Pieces = AsyncIterable<string | Uint8Array>;

/** A table's columns are as wide as this many of its first rows need. */
const MEASURED_ROWS = 1000;
const WIDEST_CELL = 48;
const DURATION_FIELD = /^(duration|dwell|silence|maxGap|retain|maxFuture|reorder)$/;

export function formatOption(): Option {
  return new Option("--format <format>", "how to print rows (default: a table on a terminal, else csv)").choices([
    "table",
    ...Object.keys(mediaTypes),
  ]);
}

/** Only JSON has a place for the plan. */
export function formatFor(query: unknown, wanted: OutputFormat | undefined): OutputFormat | undefined {
  return wanted ?? ((query as { explain?: unknown } | null)?.explain ? "json" : undefined);
}

/** Prints a result that `encode` gives in any of the formats. A table is laid out from CSV. */
export async function printResult(wanted: OutputFormat | undefined, encode: (format: Format) => Pieces): Promise<void> {
  const format = wanted ?? (process.stdout.isTTY ? "table" : "csv");
  if (/parquet|arrow/.test(format) && process.stdout.isTTY)
    throw badRequest(
      `${format === "arrow" ? "Arrow" : "Parquet"} is binary; send it to a file with > rows.${format.replace("geo", "")}`,
    );
  if (format !== "table") {
    for await (const piece of encode(format)) await print(piece);
    return;
  }
  const csv = Readable.from(encode("csv"));
  const parser = parse({ relax_column_count: true });
  csv.on("error", (error) => parser.destroy(error)).pipe(parser);
  let rows: string[][] = [];
  let layout: ((cells: string[]) => string) | undefined;
  const flush = async (): Promise<void> => {
    const isFirst = layout === undefined;
    layout ??= tableLayout(rows);
    const lines = rows.map(layout);
    if (isFirst && lines.length > 0)
      lines.splice(1, 0, `${"─".repeat(Math.max(...lines.map((line) => line.length - 1)))}\n`);
    rows = [];
    await print(lines.join(""));
  };
  let durations: boolean[] | undefined;
  for await (const cells of parser as AsyncIterable<string[]>) {
    const shown = cells.map((cell, column) =>
      durations?.[column] && /^\d+$/.test(cell) ? readableDuration(+cell) : printable(cell),
    );
    // Among a fix's props, a column of such a name may be in any unit.
    durations ??= cells.map((name) => DURATION_FIELD.test(name) && !cells.includes("lon"));
    if (rows.push(shown) >= MEASURED_ROWS) await flush();
  }
  await flush();
}

function tableLayout([header = [], ...rows]: string[][]): (cells: string[]) => string {
  const widths = header.map((name, column) =>
    Math.min(WIDEST_CELL, Math.max(name.length, ...rows.map((cells) => cells[column].length))),
  );
  const isNumeric = header.map(
    (_, column) =>
      rows.length > 0 && rows.every((cells) => /^(-?[\d.]+(e[+-]\d+)?|\d+[dhms]s?( \d+[hms])?)?$/.test(cells[column])),
  );
  return (cells) =>
    `${cells
      .map((cell, column) => (isNumeric[column] ? cell.padStart(widths[column]) : cell.padEnd(widths[column])))
      .join("  ")
      .trimEnd()}\n`;
}
