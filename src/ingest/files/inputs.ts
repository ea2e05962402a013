import { createReadStream } from "node:fs";
import { stat } from "node:fs/promises";
import { basename } from "node:path";
import { promisify } from "node:util";
import type { Entry, ZipFile } from "yauzl";
import { badRequest, messageOf, show, WakelineError } from "../../protocol/errors.js";
import { limits, overLimit } from "../../protocol/limits.js";
import { type Bytes, bodyTooLarge, fromBuffer, gunzipped, peek, toBuffer } from "./bytes.js";

/** A file, standard input, a request body, or a member of an archive. */
export interface Input {
  /** Empty when it has none. */
  name: string;
  /** With its folders. */
  fullName?: string;
  bytes: Bytes;
  /** Set when the same bytes can also be read from here, at any position. */
  path?: string;
  /** Reads the file of the same name with another extension, as a shapefile needs. */
  sibling?(extension: string): Promise<Buffer | undefined>;
}

/** An input that is no archive, and how it begins. */
export interface PlainInput extends Input {
  start: Buffer;
  /** Of a workbook, which is a zip archive that its reader unpacks. */
  unpackedBytes?: number;
}

/** A file's name without its folders and extensions. */
export function stemOf(name: string): string {
  return basename(name)
    .replace(/\.(gz|gzip)$/i, "")
    .replace(/(?<=.)\.[^.]*$/, "");
}

/** A path, or "-" for standard input. `onRead` hears of each chunk as it is read. */
export async function openInput(path: string, onRead?: (bytes: number) => void): Promise<Input & { size?: number }> {
  const info =
    path === "-"
      ? undefined
      : await stat(path).catch((error) => {
          throw badRequest(error.code === "ENOENT" ? "there is no such file" : messageOf(error));
        });
  if (info?.isDirectory()) throw badRequest("it is a directory; name the files in it");
  async function* bytes(): Bytes {
    for await (const chunk of info ? createReadStream(path) : process.stdin) {
      onRead?.(chunk.length);
      yield chunk;
    }
  }
  if (!info?.isFile()) return { name: "stdin", bytes: bytes() };
  const sibling = async (extension: string): Promise<Buffer | undefined> => {
    const named = (ending: string): Promise<Buffer> => toBuffer(createReadStream(path.replace(/[^.]*$/, ending)));
    return named(extension)
      .catch(() => named(extension.toUpperCase()))
      .catch(() => undefined);
  };
  return { name: basename(path), fullName: path, bytes: bytes(), path, size: info.size, sibling };
}

const DATA_MEMBER =
  /\.(csv|tsv|tab|json|geojson|geojsonl|geojsons|ndjson|jsonl|seq|topojson|gpx|kml|kmz|shp|parquet|geoparquet|pb|zip|xlsx|gpkg|fgb|arrow|arrows|feather|nmea|nma|fit|tcx|plt|rec)(\.gz)?$/i;
const MOST_ARCHIVE_DEPTH = 2;

export function isDataFile(name: string): boolean {
  return DATA_MEMBER.test(name);
}

/** The data files in an input, unpacked from gzip and zip. With `isRequest`, they may come to no more than a body. */
export async function* plainInputs(input: Input, isRequest: boolean): AsyncGenerator<PlainInput> {
  let total = 0;
  async function* metered(bytes: Bytes): Bytes {
    for await (const chunk of bytes) {
      total += chunk.length;
      if (isRequest && total > limits.bodyBytes) throw bodyTooLarge();
      yield chunk;
    }
  }
  async function* unpack(packed: Input, depth: number): AsyncGenerator<PlainInput> {
    const { head, whole } = await peek(metered(gunzipped(packed.bytes)), 512);
    const start = Buffer.concat(head);
    const plain = { ...packed, bytes: whole, start, path: /\.gz(ip)?$/i.test(packed.name) ? undefined : packed.path };
    if (!/^504b0(304|506)$/.test(start.toString("hex", 0, 4))) return yield plain;
    if (depth === MOST_ARCHIVE_DEPTH) throw badRequest("the archives are nested too deep; unpack them");
    const source = plain.path ?? (await toBuffer(plain.bytes));
    for await (const member of zipMembers(source, plain.name, metered)) {
      if (typeof member !== "number") yield* unpack(member, depth + 1);
      else
        yield { ...plain, bytes: typeof source === "string" ? plain.bytes : fromBuffer(source), unpackedBytes: member };
    }
  }
  yield* unpack(input, 0);
}

/** The data files in an archive; or for a workbook, only its size when unpacked. */
async function* zipMembers(
  source: string | Buffer,
  name: string,
  metered: (bytes: Bytes) => Bytes,
): AsyncGenerator<Input | number> {
  const { default: yauzl } = await import("yauzl");
  const damaged = (error: unknown): never => {
    throw error instanceof WakelineError ? error : badRequest(`the zip archive cannot be read: ${messageOf(error)}`);
  };
  const entries: Entry[] = [];
  const zip = await new Promise<ZipFile>((resolve, reject) => {
    const opened = (error: Error | null, file: ZipFile): unknown =>
      error || file.entryCount > limits.filesPerArchive
        ? reject(error ?? overLimit("filesPerArchive", "the number of files in the archive", "split it"))
        : file
            .on("entry", (entry) => entries.push(entry))
            .on("end", () => resolve(file))
            .on("error", reject);
    if (typeof source === "string") yauzl.open(source, { autoClose: false }, opened);
    else yauzl.fromBuffer(source, opened);
  }).catch(damaged);
  async function* bytesOf(entry: Entry): Bytes {
    try {
      yield* (await promisify<Entry, NodeJS.ReadableStream>(zip.openReadStream.bind(zip))(
        entry,
      )) as AsyncIterable<Buffer>;
    } catch (error) {
      damaged(error);
    }
  }
  try {
    const files = entries.filter(({ fileName }) => !/\/$|(^|\/)(__MACOSX\/|\.)/.test(fileName));
    const has = (pattern: RegExp): boolean => files.some(({ fileName }) => pattern.test(fileName));
    if (has(/^xl\/workbook\.xml$/)) {
      // Reading each member holds it to the size that it states, and to the limit of a body.
      for (const entry of entries) for await (const _chunk of metered(bytesOf(entry)));
      return yield entries.reduce((sum, { uncompressedSize }) => sum + uncompressedSize, 0);
    }
    if (has(/^(\[Content_Types\]|content)\.xml$/))
      throw badRequest(
        "this is an office document or spreadsheet (.ods, .xlsb) that is not read; save it as CSV or .xlsx",
      );
    if (has(/\.gdbtable$/)) throw badRequest("this is a File Geodatabase, which is not read; convert it with ogr2ogr");
    const known = files.filter(({ fileName }) => DATA_MEMBER.test(fileName));
    const wanted =
      known.length > 0
        ? known
        : files.filter(({ fileName }) => files.length === 1 || /\.(txt|dat|xml)$/i.test(fileName));
    if (wanted.length === 0)
      throw badRequest(
        `the archive holds no file of a known format, only ${show(files.map(({ fileName }) => fileName))}`,
      );
    for (const entry of wanted) {
      const sibling = async (extension: string): Promise<Buffer | undefined> => {
        const found = files.find(
          ({ fileName }) => fileName.toLowerCase() === entry.fileName.toLowerCase().replace(/[^.]*$/, extension),
        );
        return found && toBuffer(metered(bytesOf(found)));
      };
      // Every KMZ calls its document doc.kml, so the archive's name says more.
      yield {
        name: entry.fileName === "doc.kml" ? name : basename(entry.fileName),
        fullName: entry.fileName,
        bytes: bytesOf(entry),
        sibling,
      };
    }
  } finally {
    zip.close();
  }
}
