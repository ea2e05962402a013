import type { Slice } from "./slice.js";

/** Says that a slice's fixes are in an archive, or are being written to it. */
export interface Mark {
  url: string;
  isDone: boolean;
}

/** By a slice's objects, which are the same whatever its floor. */
const marks = new WeakMap<object, Mark>();

export const markOf = (slice: Slice): Mark | undefined => marks.get(slice.objects);

export function setMark(slice: Slice, mark: Mark | undefined): void {
  if (mark) marks.set(slice.objects, mark);
  else marks.delete(slice.objects);
}

export function isArchived(slice: Slice, url: string): boolean {
  const mark = markOf(slice);
  return mark?.isDone === true && mark.url === url;
}

/** A merge gives one slice with one mark, so it takes slices of only one of these lists. The youngest come first. */
export function byMark(slices: readonly Slice[]): Slice[][] {
  const lists = new Map<Mark | string | undefined, Slice[]>();
  for (const slice of slices) {
    const mark = markOf(slice);
    const key = mark?.isDone ? mark.url : mark;
    if (!lists.get(key)?.push(slice)) lists.set(key, [slice]);
  }
  return [...lists.values()].reverse();
}
