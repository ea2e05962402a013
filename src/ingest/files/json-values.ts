import { ensureHeap } from "../../indexes/heap.js";
import { badRequest, messageOf } from "../../protocol/errors.js";
import { ensureHeapToParse } from "./json-cost.js";
import { LINE_END, MOST_TEXT, type SniffedText, type Text } from "./text.js";

/** A value from a JSON stream, or why a line of it could not be read. */
interface JsonValue {
  value?: unknown;
  problem?: string;
  /** Set in a sequence of lines; in a list, the value's index says where it is. */
  line?: number;
}

const LIST_START = /^\s*(\[|\{\s*(?:"(?:type|name)"\s*:\s*"[^"\\]*"\s*,\s*)*"(?:features|fixes|rows)"\s*:\s*\[)/;
/** A list under this name may inherit fields that follow it, but Google's has none, and runs to gigabytes. */
const GOOGLE_RECORDS = /^\s*\{\s*"locations"\s*:\s*\[(?=[^\]]{0,2000}"latitudeE7")/;

/** Whether text that begins so is a value to a line, rather than one document. */
export function isLines({ start, isAll, isDeclaredLines }: SniffedText): boolean {
  if (isDeclaredLines && !/^\s*(\[|\{\s*[\r\n])/.test(start)) return true;
  const lines = start
    .split(LINE_END, 50)
    .map((line) => line.trim())
    .filter((line) => line !== "");
  const isWhole = (line: string): boolean => parseLine(line, 0).problem === undefined;
  if (lines.length < 2) return start.startsWith("\x1e");
  // One bad line, even the first, must not sink the others.
  return (
    isWhole(lines[0]) ||
    (lines[0].length > 1 &&
      !/[,[{]$/.test(lines[0]) &&
      lines[0][0] === "{" &&
      lines[1][0] === "{" &&
      (isAll || isWhole(lines[1])))
  );
}

function parseLine(text: string, line: number): JsonValue {
  ensureHeapToParse(text);
  try {
    return { value: JSON.parse(text.charCodeAt(0) === 0x1e ? text.slice(1) : text), line };
  } catch (error) {
    return { problem: `the line is not JSON: ${messageOf(error).slice(0, 200)}`, line };
  }
}

export function parseJson(text: string): unknown {
  ensureHeapToParse(text);
  try {
    return JSON.parse(text);
  } catch (error) {
    throw badRequest(`the text is not valid JSON: ${messageOf(error).slice(0, 200)}`);
  }
}

/**
 * The values of NDJSON, the items of a JSON list or of a FeatureCollection, or else the one document;
 * a chunk at a time, in bounded memory.
 */
export async function* jsonValues(
  sniffed: SniffedText,
  isWanted: "whole" | "items" = "items",
): AsyncGenerator<JsonValue[]> {
  const { whole: text, start, isAll } = sniffed;
  if (isLines(sniffed)) return yield* lineValues(text);
  const opening =
    isAll || (isWanted === "whole" && !/^\s*\[/.test(start))
      ? undefined
      : (LIST_START.exec(start) ?? GOOGLE_RECORDS.exec(start))?.[0];
  if (opening !== undefined) return yield* listItems(text, opening);
  let whole = "";
  for await (const chunk of text) whole = extended(whole, chunk);
  const document = parseJson(whole);
  yield Array.isArray(document) ? document.map((value) => ({ value })) : [{ value: document }];
}

function extended(pending: string, chunk: string): string {
  if (pending.length + chunk.length > MOST_TEXT)
    throw badRequest("one JSON value is over 500 MiB; write the file as NDJSON");
  ensureHeap(2 * chunk.length, 2 * pending.length);
  return pending + chunk;
}

async function* lineValues(text: Text): AsyncGenerator<JsonValue[]> {
  let pending = "";
  let line = 0;
  const parse = (lines: string[]): JsonValue[] =>
    lines.flatMap((one) => (++line && one.trim() === "" ? [] : parseLine(one, line)));
  let isAfterReturn = false;
  for await (const whole of text) {
    // A chunk may end between the two characters of a line end.
    const chunk: string = isAfterReturn && whole[0] === "\n" ? whole.slice(1) : whole;
    isAfterReturn = chunk.endsWith("\r");
    pending = extended(pending, chunk);
    if (!LINE_END.test(chunk)) continue;
    // Splitting at a string is the faster way.
    const lines = pending.split(pending.includes("\r") ? LINE_END : "\n");
    pending = lines.pop() as string;
    yield parse(lines);
  }
  yield parse([pending]);
}

/** Finds where the last whole item of each chunk ends, and leaves the parsing to JSON.parse. */
async function* listItems(text: Text, opening: string): AsyncGenerator<JsonValue[]> {
  let [skip, depth, inString, isEscaped, isClosed] = [opening.length, 0, false, false, false];
  let pending = "";
  for await (const whole of text) {
    const chunk = whole.slice(skip);
    skip = Math.max(0, skip - whole.length);
    let cut = -1;
    for (let at = 0; at < chunk.length && !isClosed; at++) {
      const char = chunk[at];
      if (isEscaped) isEscaped = false;
      else if (char === '"') inString = !inString;
      else if (inString) isEscaped = char === "\\";
      else if (char === "{" || char === "[") depth++;
      else if (char === "}" || char === "]") isClosed = --depth < 0;
      if (isClosed || (char === "," && depth === 0 && !inString)) cut = at;
    }
    if (cut >= 0) yield (parseJson(`[${pending}${chunk.slice(0, cut)}]`) as unknown[]).map((value) => ({ value }));
    pending = cut >= 0 ? chunk.slice(cut + 1) : extended(pending, chunk);
  }
  if (!isClosed) throw badRequest("the text is not valid JSON: it ends before its list does; is the file cut short?");
  const rest = parseJson(`${opening}]${pending}`) as { crs?: unknown };
  if (rest.crs && !/CRS84|4326/.test(JSON.stringify(rest.crs)))
    throw badRequest("the tracks are in a projected crs; reproject them to WGS84 lon, lat");
}
