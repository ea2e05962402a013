/** A binary heap of numbers by key. */
export class MinHeap {
  private readonly keys: number[] = [];
  private readonly values: number[] = [];

  get size(): number {
    return this.keys.length;
  }

  get leastKey(): number {
    return this.keys.length > 0 ? this.keys[0] : Infinity;
  }

  push(key: number, value: number): void {
    const { keys, values } = this;
    let at = keys.length;
    for (let parent = (at - 1) >> 1; at > 0 && keys[parent] > key; at = parent, parent = (at - 1) >> 1) {
      keys[at] = keys[parent];
      values[at] = values[parent];
    }
    keys[at] = key;
    values[at] = value;
  }

  /** Takes out the value with the least key. */
  pop(): number {
    const { keys, values } = this;
    const least = values[0];
    const key = keys.pop() as number;
    const value = values.pop() as number;
    if (keys.length === 0) return least;
    let at = 0;
    for (let child = 1; child < keys.length; at = child, child = 2 * at + 1) {
      if (child + 1 < keys.length && keys[child + 1] < keys[child]) child++;
      if (keys[child] >= key) break;
      keys[at] = keys[child];
      values[at] = values[child];
    }
    keys[at] = key;
    values[at] = value;
    return least;
  }
}
