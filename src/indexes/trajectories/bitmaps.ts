import { createRequire } from "node:module";
import { isMainThread } from "node:worker_threads";

/** Roaring bitmaps in their portable bytes. A live bitmap is costly, so none outlives a call. */
export interface Bitmaps {
  encode(values: Uint32Array): Uint8Array;
  /** The values of all the bitmaps, ascending. */
  union(encoded: Uint8Array[]): Uint32Array;
}

/** What the native and the WebAssembly library have in common. */
interface Roaring {
  serialize(format: "portable"): Uint8Array;
  orInPlace(other: Roaring): unknown;
  toUint32Array(): Uint32Array;
  dispose?(): unknown;
}

interface RoaringClass {
  new (values?: Uint32Array): Roaring;
  deserialize(bytes: Uint8Array, format: "portable"): Roaring;
}

export function loadBitmaps(library: "roaring" | "roaring-wasm"): Bitmaps {
  const Bitmap: RoaringClass = createRequire(import.meta.url)(library).RoaringBitmap32;
  const finish = <Result>(bitmap: Roaring, read: (bitmap: Roaring) => Result): Result => {
    const result = read(bitmap);
    bitmap.dispose?.();
    return result;
  };
  return {
    encode: (values) => finish(new Bitmap(values), (bitmap) => bitmap.serialize("portable")),
    union(encoded) {
      const all = new Bitmap();
      // The copy is because the native library does not read shared memory.
      for (const bytes of encoded) finish(Bitmap.deserialize(bytes.slice(), "portable"), (one) => all.orInPlace(one));
      return finish(all, (bitmap) => bitmap.toUint32Array());
    },
  };
}

let loaded: Bitmaps | undefined;

/**
 * The native library where its install script was allowed to run, and the WebAssembly one elsewhere. Workers
 * always take the latter: they can be terminated at any point, and a fault in native code would end the process.
 */
export function bitmaps(): Bitmaps {
  try {
    loaded ??= loadBitmaps(isMainThread ? "roaring" : "roaring-wasm");
  } catch {
    loaded = loadBitmaps("roaring-wasm");
  }
  return loaded;
}
