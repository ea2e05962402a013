// The names of the archive's files. They say enough that most files need never be opened.

import { randomBytes } from "node:crypto";
import { DAY_MS } from "../protocol/time.js";
import type { ObjectStore, StoredObject } from "./object-store.js";

/** One Parquet file, with fixes of one fleet, day and lane. */
export interface Part extends StoredObject {
  minMs: number;
  maxMs: number;
  rows: number;
  /** The files of a lane have one writer: a single server's lane is empty, and in a cluster each partition has one. */
  lane: string;
}

const PART = /(?:^|\/)part_(-?\d+)_(-?\d+)_(\d+)_[0-9a-f]+(?:_([^/]+))?\.parquet$/;

export const laneOf = (shard: string | undefined): string => shard?.replace("/", ".") ?? "";
export const fleetPrefix = (fleet: string): string => `fleet=${fleet}/`;
export const dayOf = (timeMs: number): number => Math.floor(timeMs / DAY_MS);
export const randomName = (): string => randomBytes(6).toString("hex");

export function dayPrefix(fleet: string, day: number): string {
  return `${fleetPrefix(fleet)}date=${new Date(day * DAY_MS).toISOString().split("T")[0]}/`;
}

export function partKey(fleet: string, { minMs, maxMs, rows, lane }: Omit<Part, keyof StoredObject>): string {
  return `${dayPrefix(fleet, dayOf(minMs))}part_${minMs}_${maxMs}_${rows}_${randomName()}${lane && `_${lane}`}.parquet`;
}

export async function listParts(store: ObjectStore, prefix: string): Promise<Part[]> {
  return (await store.list(prefix)).flatMap((object) => {
    const [isPart, minMs, maxMs, rows, lane = ""] = PART.exec(object.key) ?? [];
    return isPart ? { ...object, minMs: Number(minMs), maxMs: Number(maxMs), rows: Number(rows), lane } : [];
  });
}
