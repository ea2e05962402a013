import type { RequestId } from "../protocol/frames.js";

const [QUOTE, BACKSLASH] = [0x22, 0x5c];
const ID_MEMBER = /^"id"\s*:\s*(-?\d[\d.eE+-]*|"(?:[^"\\]|\\.)*")/;
const MOST_ID_BYTES = 2048;

/** The part of a frame that is JSON: all of it, or the head of a binary one. */
export function jsonOf(frame: Buffer, isBinary: boolean): Buffer {
  return isBinary && frame.length >= 4 ? frame.subarray(4, 4 + frame.readUInt32LE(0)) : frame;
}

/** The id of a frame that is too large to parse, so that its sender still gets an answer. */
export function skimId(frame: Buffer, isBinary: boolean): RequestId | null {
  const json = jsonOf(frame, isBinary);
  // In a binary frame the request is a member of the head.
  const wantedDepth = isBinary ? 2 : 1;
  for (let at = 0, depth = 0; at < json.length; at++) {
    if (json[at] === QUOTE) {
      const mayBeId = depth === wantedDepth && json[at + 1] === 0x69 && json[at + 3] === QUOTE;
      const id = mayBeId ? ID_MEMBER.exec(json.toString("utf8", at, at + MOST_ID_BYTES))?.[1] : undefined;
      if (id !== undefined) return parsedOrNull(id);
      for (at++; at < json.length && json[at] !== QUOTE; at++) if (json[at] === BACKSLASH) at++;
      // Brackets and braces differ in one bit.
    } else if ((json[at] | 0x20) === 0x7b) depth++;
    else if ((json[at] | 0x20) === 0x7d) depth--;
  }
  return null;
}

function parsedOrNull(text: string): RequestId | null {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}
