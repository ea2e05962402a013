import { withRoom } from "../arrays.js";

export interface HomesState {
  shards: string[];
  /** By object number: an index into `shards` plus one, or 0 for no object. */
  numbers: Uint16Array;
}

/** On a cluster node: the shard that each object of a fleet came from. A single server leaves it empty. */
export class Homes {
  private readonly shards: string[];
  private numbers: Uint16Array;

  constructor(state?: HomesState) {
    this.shards = state?.shards ?? [];
    this.numbers = state?.numbers.slice() ?? new Uint16Array(0);
  }

  of(object: number): string | undefined {
    return this.shards[this.numbers[object] - 1];
  }

  objectsOf(shard: string): number[] {
    const wanted = this.shards.indexOf(shard) + 1;
    const objects: number[] = [];
    for (let object = 0; wanted > 0 && object < this.numbers.length; object++)
      if (this.numbers[object] === wanted) objects.push(object);
    return objects;
  }

  /** An object that has a home keeps it. */
  claim(objects: Uint32Array, shard: string): void {
    const number = this.shards.indexOf(shard) + 1 || this.shards.push(shard);
    for (const object of objects) {
      this.numbers = withRoom(this.numbers, object + 1);
      this.numbers[object] ||= number;
    }
  }

  release(object: number): void {
    this.numbers[object] = 0;
  }

  capture(): HomesState | undefined {
    return this.shards.length > 0 ? { shards: [...this.shards], numbers: this.numbers.slice() } : undefined;
  }
}
