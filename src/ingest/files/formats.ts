import type { PlainInput } from "./inputs.js";
import { type SniffedText, sniffText } from "./text.js";

/** Each binary format, by the hex digits that its files begin with. Any other file is text. */
const signatures = {
  /** "PAR1". */
  parquet: /^50415231/,
  shapefile: /^0000270a/,
  /** A header that begins with the version, "1.0" or "2.0". */
  gtfs: /^0a(..|[89a-f]...)0a0[1-5]3[12]/,
};

export type BinaryFormat = keyof typeof signatures;

/** What a kind of data is read with, for every format. */
export type Readers<Result> = Record<BinaryFormat, () => Result> &
  Record<SniffedText["kind"], (text: SniffedText) => Result>;

/** Tells a file's format by its content, and gives the reader for it, ready to run. */
export async function readerFor<Result>(
  file: PlainInput,
  options: Parameters<typeof sniffText>[1],
  readers: Readers<Result>,
): Promise<() => Result> {
  const start = file.start.toString("hex", 0, 6);
  const binary = (Object.keys(signatures) as BinaryFormat[]).find((format) => signatures[format].test(start));
  if (binary) return readers[binary];
  const text = await sniffText(file.bytes, options);
  return () => readers[text.kind](text);
}
