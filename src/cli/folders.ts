import { readdir, stat } from "node:fs/promises";
import { join, sep } from "node:path";
import { isDataFile } from "../ingest/files/inputs.js";
import { badRequest } from "../protocol/errors.js";

/** A path itself, or the data files anywhere below it if it is a folder. Hidden ones, and Spark's markers, are passed over. */
export async function filesAt(path: string): Promise<string[]> {
  if (!(await stat(path).catch(() => undefined))?.isDirectory()) return [path];
  const names = await readdir(path, { recursive: true });
  const files: string[] = [];
  for (const name of names.sort())
    if (
      isDataFile(name) &&
      !name.split(sep).some((part) => /^[._]/.test(part)) &&
      (await stat(join(path, name))).isFile()
    )
      files.push(join(path, name));
  if (files.length === 0) throw badRequest(`${path}: the folder holds no file of a known format`);
  return files;
}
