import { readdir, rm, rmdir } from "node:fs/promises";
import { join } from "node:path";
import { Readable } from "node:stream";
import type { Command } from "commander";
import { badRequest, show, WakelineError } from "../../protocol/errors.js";
import { openDisk } from "../../storage/disk.js";
import { writeWhole } from "../../storage/files.js";
import { type ServerFlags, withExamples, withServerFlags } from "../flags.js";
import { download } from "../remote.js";
import { counted, say } from "../terminal.js";

export function addBackup(program: Command): void {
  const command = program
    .command("backup")
    .description("copy a running server's data to a new data directory")
    .argument("<dir>", "a new or empty directory");
  withExamples(withServerFlags(command), "backup /backups/monday", "serve --data /backups/monday").action(backup);
}

async function backup(directory: string, flags: ServerFlags): Promise<void> {
  const present = await readdir(directory).catch(() => undefined);
  if (present?.some((name) => name !== "lock"))
    throw badRequest(`${directory} is not empty; give a new directory, so that nothing is overwritten`);
  const { default: tar } = await import("tar-stream");
  const archive = tar.extract();
  const disk = await openDisk(directory);
  Readable.from(download(flags, "/v1/backup", "application/x-tar"))
    .on("error", (error) => archive.destroy(error))
    .pipe(archive);
  let [bytes, last] = [0, ""];
  try {
    for await (const entry of archive) {
      last = entry.header.name;
      if (!/^[a-z]+-\d+$/.test(last))
        throw badRequest(`the server sent a file named ${show(last)}, which is no part of a backup`);
      await writeWhole(disk, last, entry as AsyncIterable<Uint8Array>);
      bytes += entry.header.size ?? 0;
    }
    if (!last.startsWith("snapshot-"))
      throw new WakelineError("unavailable", "the backup ended early and is not whole; try again");
    await disk.syncNames();
  } catch (error) {
    // What is left would serve as an empty database.
    await disk.close();
    for (const name of await readdir(directory)) await rm(join(directory, name));
    if (!present) await rmdir(directory);
    throw error;
  }
  await disk.close();
  say(`Copied ${counted(bytes, "byte")} to ${directory}. To restore: wakeline serve --data ${directory}`);
}
