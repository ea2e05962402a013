import { isAscii, isUtf8 } from "node:buffer";
import { ensureHeap } from "../../indexes/heap.js";
import { badRequest, show } from "../../protocol/errors.js";
import { type Bytes, peek } from "./bytes.js";
import { isNmea, translated, withoutPadding } from "./text-dialects.js";

export type Text = AsyncIterable<string>;

export const LINE_END = /\r\n|\n|\r/;

interface DecodeOptions {
  encoding?: string;
  warn(message: string): void;
}

/** What the first bytes say of the encoding: a byte-order mark, the zeros of UTF-16, or an XML declaration. */
function markedEncoding(start: Buffer): string | undefined {
  const hex = start.toString("hex", 0, 4);
  if (hex === "fffe0000") return "utf-32le";
  if (hex === "0000feff") return "utf-32be";
  if (hex.startsWith("efbbbf")) return "utf-8";
  if (hex.startsWith("fffe") || /^(?!00)..00(?!00)..00$/.test(hex)) return "utf-16le";
  if (hex.startsWith("feff") || /^00(?!00)..00(?!00)..$/.test(hex)) return "utf-16be";
  const declared = /^<\?xml[^>]*encoding=["']([\w-]+)/.exec(start.toString("latin1", 0, 200))?.[1];
  // A declaration that is readable as ASCII is not in UTF-16, whatever it says.
  return declared && !/^utf/i.test(declared) ? declared : undefined;
}

/** Text from bytes: as marked, else as told, else UTF-8, else Windows-1252 with a warning. */
export async function* decode(source: Bytes, options: DecodeOptions): Text {
  const { head, whole } = await peek(source, 200);
  const encoding = markedEncoding(Buffer.concat(head, 200)) ?? options.encoding;
  const text = encoding && !/^utf-?8$/i.test(encoding) ? decodeAs(whole, encoding) : decodeUtf8(whole, options);
  let isFirst = true;
  for await (const chunk of text) {
    if (chunk !== "") yield isFirst ? chunk.replace(/^\ufeff+/, "") : chunk;
    isFirst &&= chunk === "";
  }
}

async function* decodeAs(source: Bytes, encoding: string): Text {
  const { default: iconv } = await import("iconv-lite");
  if (!iconv.encodingExists(encoding))
    throw badRequest(`the encoding ${show(encoding)} is unknown; use one such as utf-8, windows-1251 or shift_jis`);
  const decoder = iconv.getDecoder(encoding);
  for await (const chunk of source) yield decoder.write(chunk);
  yield decoder.end() ?? "";
}

async function* decodeUtf8(source: Bytes, { warn }: DecodeOptions): Text {
  const chunks = wholeCharacters(source);
  let onlyAscii = true;
  let position = 0;
  for await (const chunk of chunks) {
    if (!isUtf8(chunk)) {
      if (!onlyAscii || isMostlyUtf8(chunk))
        throw badRequest(
          `the text is mostly UTF-8, but not somewhere after byte ${position}; save it in one encoding, or name one with --encoding`,
        );
      warn(
        "the text is not UTF-8 and was read as Windows-1252; if its letters look wrong, name the code page with --encoding",
      );
      async function* rest(): Bytes {
        yield chunk;
        yield* chunks;
      }
      return yield* decodeAs(rest(), "windows-1252");
    }
    onlyAscii &&= isAscii(chunk);
    position += chunk.length;
    yield chunk.toString();
  }
}

/** Text in a code page makes few valid sequences by chance, so many mean UTF-8 with a stray byte. */
function isMostlyUtf8(chunk: Buffer): boolean {
  const text = chunk.toString();
  const countOf = (pattern: RegExp): number => text.match(pattern)?.length ?? 0;
  return countOf(/[\u0080-\ufffc]/g) > 3 * countOf(/\ufffd/g);
}

/** The same bytes, cut only where no UTF-8 character can be split. */
async function* wholeCharacters(source: Bytes): AsyncGenerator<Buffer> {
  let held: Buffer = Buffer.alloc(0);
  for await (const next of source) {
    const chunk = held.length > 0 ? Buffer.concat([held, next]) : next;
    let end = chunk.length;
    for (let at = chunk.length - 1; at >= Math.max(0, chunk.length - 3) && chunk[at] >= 0x80; at--) {
      if (chunk[at] >= 0xc0) {
        end = at;
        break;
      }
    }
    held = chunk.subarray(end);
    yield chunk.subarray(0, end);
  }
  yield held;
}

export interface SniffedText {
  kind: "json" | "xml" | "table" | "nmea";
  /** How the text begins, and whether that is all of it. */
  start: string;
  isAll: boolean;
  whole: Text;
  /** Whether its content type says that it has a JSON value to a line. */
  isDeclaredLines: boolean;
}

const SNIFF_LENGTH = 1 << 20;

/** Passes over blanks at the start that would hide the beginning from the sniffer. The first few stay, for line numbers. */
async function* withoutLongBlank(text: Text): Text {
  let blankLength = 0;
  for await (const chunk of text) {
    blankLength = /\S/.test(chunk) ? -Infinity : blankLength + chunk.length;
    if (blankLength < SNIFF_LENGTH / 2) yield chunk;
  }
}

/** Tells text formats apart by their content, since clients often send a wrong type or none. */
export async function sniffText(
  source: Bytes,
  options: DecodeOptions & { contentType?: string },
): Promise<SniffedText> {
  return sniff(withoutLongBlank(withoutPadding(decode(source, options))), options);
}

async function sniff(text: Text, options: { contentType?: string }): Promise<SniffedText> {
  const { head, isAll, whole } = await peek(text, SNIFF_LENGTH);
  const start = head.join("");
  const opening = start.trimStart().slice(0, 200);
  const plain = translated(opening, whole);
  if (plain) return sniff(plain, {});
  if (isNmea(start)) return { kind: "nmea", start, isAll, whole, isDeclaredLines: false };
  if (opening === "") throw badRequest("there is no data: the input is empty");
  if (opening.includes("\0") || (opening.match(/[^\P{Cc}\s]/gu)?.length ?? 0) > 4)
    throw badRequest("the data is binary, and in no supported format; the docs list those");
  const preface = /^(\/\/|```).*(?=[\r\n]\s*(\{|\[\s*\{))/.exec(opening)?.[0];
  const isDeclaredLines = /ndjson|jsonl/.test(options.contentType ?? "");
  if (preface && !isDeclaredLines)
    throw badRequest(`the line ${show(preface)} comes before the JSON, which allows no comments or markup; remove it`);
  const isJson =
    isDeclaredLines ||
    /^(\{|\[\s*([[{\]"\d-]|null|$))/.test(opening.replace("\x1e", "")) ||
    (/^application\/json/.test(options.contentType ?? "") && !/[,;\t]/.test(opening));
  return { kind: isJson ? "json" : /^<[?!a-z]/i.test(opening) ? "xml" : "table", start, isAll, whole, isDeclaredLines };
}

/** The longest string that V8 can hold, with room to spare. */
export const MOST_TEXT = 500 * 2 ** 20;

export async function wholeText(text: Text): Promise<string> {
  let whole = "";
  for await (const chunk of text) {
    ensureHeap(2 * chunk.length, 2 * whole.length);
    whole += chunk;
    if (whole.length > MOST_TEXT)
      throw badRequest("the file is over 500 MiB, which is too much to read as one document; split it");
  }
  return whole;
}
