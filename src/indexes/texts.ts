import { shared } from "./arrays.js";

/** UTF-8 strings, end to end. */
export interface PackedTexts {
  ends: Uint32Array;
  bytes: Uint8Array;
}

/** Shared memory is slow to come by and to free, so it is only for texts that workers read. */
export function packTexts(texts: readonly string[], isForWorkers: boolean): PackedTexts {
  const length = texts.reduce((sum, text) => sum + Buffer.byteLength(text), 0);
  const ends = isForWorkers ? shared(Uint32Array, texts.length) : new Uint32Array(texts.length);
  const bytes = isForWorkers ? shared(Uint8Array, length) : new Uint8Array(length);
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
