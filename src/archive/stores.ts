import { resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { badRequest, show, WakelineError } from "../protocol/errors.js";
import { folderStore } from "./folder-store.js";
import type { ObjectStore } from "./object-store.js";
import { s3Store } from "./s3-store.js";

const S3_URL = /^s3:\/\/([\w.-]+)(?:\/(.*?))?\/*$/;

/** One spelling for each place. */
export function archiveUrl(given: string): string {
  const [, bucket, prefix] = S3_URL.exec(given) ?? [];
  if (bucket) return `s3://${bucket}${prefix ? `/${prefix}` : ""}`;
  if (given.startsWith("file://")) return resolve(fileURLToPath(given));
  if (given === "" || /^\w+:\/\//.test(given))
    throw badRequest(`${show(given)} is no archive; give a folder, or s3://bucket/prefix`);
  return resolve(given);
}

export function openStore(url: string): ObjectStore {
  const [, bucket, prefix] = S3_URL.exec(url) ?? [];
  return bucket ? s3Store(bucket, prefix ? `${prefix}/` : "", process.env) : folderStore(archiveUrl(url));
}

/** What each task of a pass is told. */
export interface Target {
  url: string;
  /** One shared word: the second until which it may write, by the wall clock, or -1 once it may no more. */
  lease: Float64Array;
}

/** A node that has been paused, or has lost its partitions, must change nothing that their new owner counts on. */
export function leasedStore({ url, lease }: Target): ObjectStore {
  const store = openStore(url);
  const check = async (): Promise<void> => {
    while (lease[0] < Date.now() / 1000) {
      if (lease[0] < 0) throw new WakelineError("cancelled", "partitions changed owners while they were archived");
      await sleep(50);
    }
  };
  return {
    ...store,
    put: (key, bytes) => check().then(() => store.put(key, bytes)),
    remove: (key) => check().then(() => store.remove(key)),
  };
}
