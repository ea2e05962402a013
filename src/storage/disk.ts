import { type FileHandle, mkdir, open, readdir, rename, rm } from "node:fs/promises";
import { createRequire } from "node:module";
import { dirname, join, resolve } from "node:path";
import { WakelineError } from "../protocol/errors.js";

/** One flat directory. Nothing is durable until it is synced: a file's bytes by `sync`, names by `syncNames`. */
export interface Disk {
  /** Names the directory in messages. */
  readonly path: string;
  list(): Promise<string[]>;
  /** `create` empties the file, or makes it. */
  open(name: string, mode: "read" | "update" | "create"): Promise<DiskFile>;
  rename(from: string, to: string): Promise<void>;
  remove(name: string): Promise<void>;
  syncNames(): Promise<void>;
  close(): Promise<void>;
}

export interface DiskFile {
  size(): Promise<number>;
  /** Fills `into`, unless the file ends first, and says how many bytes it read. */
  read(into: Uint8Array, position: number): Promise<number>;
  write(bytes: Uint8Array, position: number): Promise<void>;
  truncate(size: number): Promise<void>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

const MOST_BYTES_PER_CALL = 2 ** 30;

function wrap(handle: FileHandle): DiskFile {
  return {
    size: async () => (await handle.stat()).size,
    async read(into, position) {
      let done = 0;
      while (done < into.length) {
        const { bytesRead } = await handle.read(
          into,
          done,
          Math.min(into.length - done, MOST_BYTES_PER_CALL),
          position + done,
        );
        if (bytesRead === 0) break;
        done += bytesRead;
      }
      return done;
    },
    async write(bytes, position) {
      for (let done = 0; done < bytes.length; ) {
        done += (await handle.write(bytes, done, Math.min(bytes.length - done, MOST_BYTES_PER_CALL), position + done))
          .bytesWritten;
      }
    },
    truncate: (size) => handle.truncate(size),
    sync: () => handle.datasync(),
    close: () => handle.close(),
  };
}

export async function syncDirectory(path: string): Promise<void> {
  // Windows cannot open a directory, and journals its names anyway.
  if (process.platform === "win32") return;
  const handle = await open(path, "r");
  await handle.sync().finally(() => handle.close());
}

/** Opens a data directory, making it if need be, and holds it against any other process until `close`. */
export async function openDisk(directory: string): Promise<Disk> {
  const path = resolve(directory);
  const firstMade = await mkdir(path, { recursive: true, mode: 0o700 });
  for (let made = path; firstMade && made.length >= firstMade.length; made = dirname(made))
    await syncDirectory(dirname(made));

  // The operating system holds this lock, so it ends with the process however that ends.
  const { tryLock }: { tryLock(fd: number): boolean } = createRequire(import.meta.url)("fs-native-extensions");
  const lock = await open(join(path, "lock"), "a+");
  if (!tryLock(lock.fd)) {
    await lock.close();
    throw new WakelineError(
      "conflict",
      `${path} is in use by another Wakeline server; stop that one, or choose another --data directory`,
    );
  }
  return {
    path,
    list: () => readdir(path),
    open: async (name, mode) => wrap(await open(join(path, name), { read: "r", update: "r+", create: "w" }[mode])),
    rename: (from, to) => rename(join(path, from), join(path, to)),
    remove: (name) => rm(join(path, name), { force: true }),
    syncNames: () => syncDirectory(path),
    close: () => lock.close(),
  };
}
