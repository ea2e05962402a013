// Roaring bitmaps in their portable bytes. A live bitmap is costly, so none outlives a call.
import { createRequire } from "node:module";
import type { RoaringBitmap32 } from "roaring-wasm";

let loaded: typeof RoaringBitmap32 | undefined;

/** Loaded on first use, since a thread that sees only small slices never needs it. */
function library(): typeof RoaringBitmap32 {
  loaded ??= createRequire(import.meta.url)("roaring-wasm").RoaringBitmap32 as typeof RoaringBitmap32;
  return loaded;
}

export function encodeBitmap(values: Uint32Array): Uint8Array {
  const bitmap = new (library())(values);
  const bytes = bitmap.serialize("portable");
  bitmap.dispose();
  return bytes;
}

/** The values of all the bitmaps, ascending. */
export function unionOfBitmaps(encoded: Uint8Array[]): Uint32Array {
  const all = new (library())();
  for (const bytes of encoded) {
    const one = library().deserialize(bytes, "portable");
    all.orInPlace(one);
    one.dispose();
  }
  const values = all.toUint32Array();
  all.dispose();
  return values;
}
