// What the Python package and `wakeline task` send each other: a letter, a length of four bytes, and that many bytes.
import { readSync } from "node:fs";

const HEAD_BYTES = 5;

/** Nothing if the input ends first. It blocks, since a task has nothing else to do, and a stream would copy every byte twice. */
function readInput(length: number): Buffer | undefined {
  const bytes = Buffer.allocUnsafeSlow(length);
  for (let at = 0, read = 0; at < length; at += read) {
    read = readSync(0, bytes, at, length - at, null);
    if (read === 0) return undefined;
  }
  return bytes;
}

/** The body has a buffer of its own, so typed arrays can be laid over it. */
export function readFrame(): [kind: string, body: Buffer] | undefined {
  const head = readInput(HEAD_BYTES);
  const body = head && readInput(head.readUInt32LE(1));
  return body && [head.toString("latin1", 0, 1), body];
}

export async function writeFrame(kind: string, body: Uint8Array | object): Promise<void> {
  const bytes = body instanceof Uint8Array ? body : Buffer.from(JSON.stringify(body));
  const head = Buffer.alloc(HEAD_BYTES, kind);
  head.writeUInt32LE(bytes.length, 1);
  process.stdout.write(head);
  await new Promise((resolve) => process.stdout.write(bytes, resolve));
}
