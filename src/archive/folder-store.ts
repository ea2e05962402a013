import { mkdir, open, readdir, rename, rm, rmdir, stat } from "node:fs/promises";
import { basename, dirname, join, sep } from "node:path";
import { syncDirectory } from "../storage/disk.js";
import { Missing, type ObjectStore } from "./object-store.js";

const isAbsent = (error: unknown): boolean => (error as NodeJS.ErrnoException).code === "ENOENT";

function orElse<Value>(value: Value): (error: unknown) => Value {
  return (error) => {
    if (isAbsent(error)) return value;
    throw error;
  };
}

/** Files are written here and then moved. Readers of Parquet pass over names that begin with an underscore. */
export const UNFINISHED = "_unfinished/";

export function folderStore(root: string): ObjectStore {
  const makeFolder = async (folder: string): Promise<void> => {
    const first = await mkdir(folder, { recursive: true });
    for (let made = folder; first && made.length >= first.length; made = dirname(made))
      await syncDirectory(dirname(made));
  };
  return {
    async list(prefix) {
      const names = await readdir(join(root, prefix), { recursive: true }).catch(orElse([]));
      const found = await Promise.all(names.map((name) => stat(join(root, prefix, name)).catch(orElse(undefined))));
      return names.flatMap((name, at) =>
        found[at]?.isFile() ? { key: prefix + name.replaceAll(sep, "/"), bytes: found[at].size } : [],
      );
    },
    async get(key, range) {
      const file = await open(join(root, key)).catch((error) =>
        Promise.reject(isAbsent(error) ? new Missing(key) : error),
      );
      try {
        if (!range) return await file.readFile();
        const { buffer, bytesRead } = await file.read(new Uint8Array(range[1] - range[0]), { position: range[0] });
        return buffer.subarray(0, bytesRead);
      } finally {
        await file.close();
      }
    },
    async put(key, bytes) {
      const path = join(root, key);
      const unfinished = join(root, UNFINISHED, `${crypto.randomUUID()}-${basename(key)}.tmp`);
      await makeFolder(dirname(unfinished));
      const file = await open(unfinished, "w");
      try {
        await file.writeFile(bytes);
        await file.sync();
        await makeFolder(dirname(path));
        await rename(unfinished, path);
      } finally {
        await file.close();
        await rm(unfinished, { force: true });
      }
      await syncDirectory(dirname(path));
    },
    async remove(key) {
      const folder = dirname(join(root, key));
      await rm(join(root, key), { force: true });
      await syncDirectory(folder).catch(orElse(undefined));
      // A day without files goes, as it does in a bucket.
      if (key.startsWith("fleet=")) await rmdir(folder).catch(() => {});
    },
  };
}
