import { withRoom } from "../arrays.js";

/** The words that `layout.ts` describes, as they are written. */
export class Block {
  words = new Int32Array(1024);
  bytes = 0;

  /** May replace `words`. */
  allocate(bytes: number): number {
    this.bytes += bytes;
    this.words = withRoom(this.words, this.bytes >> 2);
    return this.bytes - bytes;
  }

  set(address: number, value: number): void {
    this.words[address >> 2] = value;
  }

  /** The byte must be unwritten. */
  setByte(address: number, value: number): void {
    this.words[address >> 2] |= value << (8 * (address & 3));
  }
}
