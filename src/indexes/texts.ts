import { shared } from "./arrays.js";

/** UTF-8 strings, end to end. */
export interface PackedTexts {
  ends: Uint32Array;
  bytes: Uint8Array;
}

export function packTexts(texts: readonly string[]): PackedTexts {
  const ends = shared(Uint32Array, texts.length);
  const bytes = shared(
    Uint8Array,
    texts.reduce((sum, text) => sum + Buffer.byteLength(text), 0),
  );
  const writer = Buffer.from(bytes.buffer);
  let end = 0;
  texts.forEach((text, index) => {
    end += writer.write(text, end, Math.min(writer.length - end, text.length * 3));
    ends[index] = end;
  });
  return { ends, bytes };
}

export function unpackText({ ends, bytes }: PackedTexts, index: number): string {
  const start = index === 0 ? 0 : ends[index - 1];
  return Buffer.from(bytes.buffer, bytes.byteOffset + start, ends[index] - start).toString();
}
