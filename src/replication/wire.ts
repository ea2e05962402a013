// What a primary and a replica say to each other on /v1/replica: notes as JSON text, and data in binary frames.
import { on } from "node:events";
import type { WebSocket } from "ws";
import type { LogPosition } from "../engine/state/lineage.js";
import { type ErrorBody, WakelineError } from "../protocol/errors.js";
import { bytesOf, type PackHead, placeColumns, splitColumns } from "../protocol/pack.js";
import type { Capture } from "../storage/journal.js";

export const HEARTBEAT_MS = 1000;
export const SILENT_FOR_MS = 30_000;
export const FRAME_BYTES = 2 ** 20;

/** A replica's first frame. With `asksOnly`, it wants no more than the first answer. */
export interface Greeting extends LogPosition {
  /** Tells its data directory from others, if it has one. */
  directory?: string;
  /** Whether it holds anything that a snapshot would replace. */
  hasData: boolean;
  asksOnly?: boolean;
}

/** Each later one: how many records it has on disk, and the number of its last question for the primary's `head`. */
export interface Acknowledgement {
  sequence: number;
  asked: number;
}

export interface Note {
  /** How many records the primary has, and the last question that it had heard by then. */
  head?: number;
  answered?: number;
  /** The first note has one of these three. */
  error?: ErrorBody;
  follows?: true;
  snapshot?: { term: number };
  /** The trees of a snapshot follow: its state, and so many blobs. */
  blobs?: number;
}

/** A packed frame. */
export interface Records {
  from: number;
  head: number;
  records: Uint8Array[];
}

export type Frames = AsyncIterator<[data: Buffer, isBinary: boolean]>;

/** Reading stops while frames wait to be taken. */
export function framesOf(socket: WebSocket): Frames {
  return on(socket, "message", { close: ["close"], highWaterMark: 32, lowWaterMark: 8 }) as Frames;
}

export async function nextFrame(frames: Frames): Promise<Buffer | Note> {
  const { done, value } = await frames.next();
  if (done) throw new WakelineError("unavailable", "the connection was closed");
  return value[1] ? value[0] : JSON.parse(value[0].toString());
}

/** Resolves once the frame has left, so that a slow reader has no queue. */
export function send(socket: WebSocket, frame: Uint8Array | Note): Promise<void> {
  const data = frame instanceof Uint8Array ? frame : JSON.stringify(frame);
  return new Promise((resolve, reject) => socket.send(data, (error) => (error ? reject(error) : resolve())));
}

export async function sendSnapshot(socket: WebSocket, { state, blobs }: Capture): Promise<void> {
  await send(socket, { blobs: blobs.length });
  for (const tree of [state, ...blobs]) {
    const { head, columns } = splitColumns(tree);
    await send(socket, head);
    for (const bytes of columns.map(bytesOf))
      for (let at = 0; at < bytes.length; at += FRAME_BYTES) await send(socket, bytes.slice(at, at + FRAME_BYTES));
  }
}

export async function receiveSnapshot(frames: Frames): Promise<Capture> {
  let count = Infinity;
  const nextBytes = async (): Promise<Buffer> => {
    for (;;) {
      const frame = await nextFrame(frames);
      if (frame instanceof Buffer) return frame;
      count = (frame as Note).blobs ?? count;
    }
  };
  const trees: object[] = [];
  while (trees.length <= count) {
    const head: PackHead = JSON.parse((await nextBytes()).toString());
    for (const column of placeColumns(head, Infinity, (bytes) => new SharedArrayBuffer(bytes)))
      for (let at = 0; at < column.length; at += FRAME_BYTES) column.set(await nextBytes(), at);
    trees.push(head.tree as object);
  }
  return { state: trees[0], blobs: trees.slice(1) };
}
