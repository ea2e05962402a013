import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { type Capture, directoryOf } from "../storage/journal.js";

/** A tar archive of a data directory that holds the capture. It comes from memory, so it needs no disk and stops no write. */
export async function* backupArchive(capture: Capture): AsyncGenerator<Uint8Array> {
  const { default: tar } = await import("tar-stream");
  const archive = tar.pack();
  const fill = async (): Promise<void> => {
    for (const file of directoryOf(capture)) {
      await pipeline(Readable.from(file.chunks()), archive.entry({ name: file.name, size: file.bytes, mode: 0o600 }));
    }
    archive.finalize();
  };
  fill().catch((error) => archive.destroy(error));
  yield* archive as AsyncIterable<Uint8Array>;
}
