import { columnBytes } from "../indexes/arrays.js";
import type { Disk } from "./disk.js";
import { fileName, writeWhole } from "./files.js";
import { type EncodedFile, encodeTree, readTree } from "./tree-file.js";

/** The number of a file, and the index of a blob among its `parts`. */
export type BlobPlace = [file: number, part: number];

/** Each file costs a sync, so small blobs share one, up to this size. */
const SHARED_FILE_BYTES = 4 * 2 ** 20;
/** Allows for a blob's JSON, and bounds how many share a file. */
const HEAD_BYTES = 2048;

/** A blob never changes, and is known by the first typed array in it. */
function identityOf(blob: object): object {
  return Object.values(blob).find((member) => ArrayBuffer.isView(member)) as object;
}

/** The blobs that go into each file. */
export function* inFiles(blobs: readonly object[]): Generator<object[]> {
  let [small, smallBytes]: [object[], number] = [[], 0];
  for (const blob of blobs) {
    const bytes = columnBytes(blob) + HEAD_BYTES;
    if (bytes > SHARED_FILE_BYTES / 4) yield [blob];
    else {
      small.push(blob);
      smallBytes += bytes;
    }
    if (smallBytes < SHARED_FILE_BYTES) continue;
    yield small;
    [small, smallBytes] = [[], 0];
  }
  if (small.length > 0) yield small;
}

export function encodeBlobs(number: number, parts: object[]): EncodedFile {
  return encodeTree("blob", number, { parts });
}

/** The files that hold the large parts of snapshots. A blob is written once, however many snapshots use it. */
export class BlobFiles {
  private readonly disk: Disk;
  private readonly places = new WeakMap<object, BlobPlace>();
  /** By number: how many blobs each file has, and their size. */
  private readonly files = new Map<number, { parts: number; bytes: number }>();
  private nextNumber: number;

  constructor(disk: Disk, nextNumber: number) {
    this.disk = disk;
    this.nextNumber = nextNumber;
  }

  get largestBytes(): number {
    return [...this.files.values()].reduce((most, { bytes }) => Math.max(most, bytes), 0);
  }

  async read(places: readonly BlobPlace[]): Promise<object[]> {
    const files = new Map<number, object[]>();
    for (const number of new Set(places.map(([file]) => file))) {
      const { tree, version } = await readTree(this.disk, "blob", number);
      // A file of format 1 is a single blob.
      const parts = version === 1 ? [tree] : (tree as { parts: object[] }).parts;
      files.set(number, parts);
      this.note(number, parts);
    }
    return places.map(([file, part]) => (files.get(file) as object[])[part]);
  }

  /** A file serves again only if all its blobs are still wanted, so that no deleted byte stays behind in it. */
  async write(blobs: readonly object[]): Promise<BlobPlace[]> {
    const placeOf = (blob: object): BlobPlace | undefined => this.places.get(identityOf(blob));
    const wanted = new Map<number | undefined, number>();
    for (const [file] of blobs.map((blob) => placeOf(blob) ?? [])) wanted.set(file, (wanted.get(file) ?? 0) + 1);
    const isStored = (file: number | undefined): boolean =>
      file !== undefined && wanted.get(file) === this.files.get(file)?.parts;
    for (const parts of inFiles(blobs.filter((blob) => !isStored(placeOf(blob)?.[0])))) {
      const number = this.nextNumber++;
      const file = encodeBlobs(number, parts);
      await writeWhole(this.disk, file.name, file.chunks());
      this.note(number, parts);
    }
    return blobs.map((blob) => placeOf(blob) as BlobPlace);
  }

  async remove(number: number): Promise<void> {
    this.files.delete(number);
    await this.disk.remove(fileName("blob", number));
  }

  private note(number: number, parts: readonly object[]): void {
    for (const [part, blob] of parts.entries()) this.places.set(identityOf(blob), [number, part]);
    this.files.set(number, { parts: parts.length, bytes: columnBytes(parts) });
  }
}
