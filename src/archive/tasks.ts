// What the archive's own thread does. Each has done its work by the time it gives its result.
import { type CheckpointOrder, type Manifest, writeCheckpoint } from "./checkpoints.js";
import { type Erasure, erase } from "./erase.js";
import { beginArchive, requireArchive } from "./marker.js";
import { leasedStore, type Target } from "./stores.js";
import { finishSwaps } from "./swaps.js";
import { FleetWriter, type Unarchived } from "./write.js";

export async function findArchive(job: Target & { isNew: boolean }): Promise<() => void> {
  await (job.isNew ? beginArchive : requireArchive)(leasedStore(job));
  return () => {};
}

export async function mendArchive(job: Target & { lanes: string[] }): Promise<() => void> {
  await finishSwaps(leasedStore(job), job.lanes);
  return () => {};
}

export async function eraseInArchive(job: Target & { erasures: Erasure[] }): Promise<() => void> {
  await erase(leasedStore(job), job.erasures);
  return () => {};
}

export async function writeToArchive(
  job: Target & Unarchived & { lanes: string[] },
): Promise<() => { written: number; known: string[] }> {
  const writer = new FleetWriter(leasedStore(job), job);
  await writer.write(job.lanes);
  return () => ({ written: writer.written, known: [...writer.known] });
}

export async function checkpointInArchive(job: Target & CheckpointOrder): Promise<() => Manifest> {
  const manifest = await writeCheckpoint(leasedStore(job), job);
  return () => manifest;
}
