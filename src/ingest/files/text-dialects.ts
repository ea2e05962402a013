// Text formats that are a table or NDJSON in all but their trimmings. Lines keep their numbers.
import { ensureHeap } from "../../indexes/heap.js";
import { badRequest } from "../../protocol/errors.js";

type Text = AsyncIterable<string>;

const LONGEST_LINE = 1 << 20;

/** The lines of a text, a chunk at a time. */
export async function* linesOf(text: Text): AsyncGenerator<string[]> {
  let pending = "";
  for await (const chunk of text) {
    // A carriage return at the very end may be half of a line end.
    const lines = (pending + chunk).split(/\r\n|\n|\r(?!$)/);
    pending = lines.pop() as string;
    if (pending.length > LONGEST_LINE) throw badRequest("a line is over 1 MiB long; is the file damaged?");
    ensureHeap(4 * chunk.length);
    yield lines;
  }
  yield pending.trim() === "" ? [] : [pending.trimEnd()];
}

async function* mapLines(text: Text, change: (line: string, index: number) => string): Text {
  let index = 0;
  for await (const lines of linesOf(text))
    if (lines.length > 0) yield `${lines.map((line) => change(line, index++)).join("\n")}\n`;
}

/** Six lines of preamble, and then the latitude, longitude, a zero, feet or -777, days, date and time. */
function geoLifeLine(line: string, index: number): string {
  if (index < 6) return index < 5 ? "" : "lat,lon,altitude,date,time";
  const [lat, lon, , feet, , ...rest] = line.split(",");
  const metres = Number(feet) === -777 || Number.isNaN(Number(feet)) ? "" : Math.round(Number(feet) * 3.048) / 10;
  return rest.length > 0 ? [lat, lon, metres, ...rest].join() : line;
}

const RECORDER_LINE = /^\d{4}-\S+\t[^\t\n]*\t(?=\{)/;

/** A text in a format that the readers know; nothing if it is so already. Throws at a format that is known and not read. */
export function translated(opening: string, text: Text): Text | undefined {
  if (/^Geolife trajectory\s/i.test(opening)) return mapLines(text, geoLifeLine);
  // The OwnTracks Recorder puts a time and a topic before each message.
  if (RECORDER_LINE.test(opening)) return mapLines(text, (line) => line.replace(RECORDER_LINE, ""));
  const unread = [
    [/^A[A-Z]{3}.*\s+HF(DTE|FXA)/, "an IGC flight log"],
    [/^OziExplorer /, "an OziExplorer file"],
    [/^0\s+SECTION\s/, "a DXF drawing"],
    [/^Version \d+\s+Charset/i, "a MapInfo interchange file"],
  ] as const;
  const name = unread.find(([start]) => start.test(opening))?.[1];
  if (name) throw badRequest(`this is ${name}, which is not read; convert it with gpsbabel or ogr2ogr`);
  return undefined;
}

/** Loggers that write cells of a fixed width, or into a file of a fixed size, fill up with NUL. */
export async function* withoutPadding(text: Text): Text {
  const isEdge = (character: string | undefined): boolean => character === undefined || /[,;\t\r\n]/.test(character);
  let hasBegun = false;
  for await (const chunk of text) {
    // What has nothing else from its start on is no text, and must be refused for that.
    hasBegun ||= /[^\0]/.test(chunk);
    const unpadded = (run: string, at: number): string =>
      isEdge(chunk[at - 1]) || isEdge(chunk[at + run.length]) ? "" : run;
    yield hasBegun && chunk.includes("\0") ? chunk.replace(/\0+/g, unpadded) : chunk;
  }
}

/** Sentences, perhaps each after a time of arrival. A log often begins in the middle of one. */
export function isNmea(start: string): boolean {
  const lines = start.slice(0, 4096).split(/[\r\n]+/, 20);
  const sentences = lines.filter((line) =>
    /^(NMEA,|\\[^\\]*\\|[\d\s:.,TZ+/[\]-]*)[$!][A-Z]{2}[A-Z\d]{2,5},/.test(line),
  );
  return sentences.length > 0 && sentences.length >= (lines.length - 2) / 2 && /[$!@*]/.test(lines[0]);
}
