import { DAY_MS } from "../../protocol/time.js";

/** Where a shard's records begin, and how recent their fixes are. It tells whether what Kafka has deleted is missed. */
export interface History {
  begin: number;
  /** Ascending. From an offset on, and up to the next mark, no fix is later than the time. */
  marks: [offset: number, untilMs: number][];
}

/** What a node has of a shard: the records from `from` up to its bookmark. That is all of them if `from` is `begin`. */
export interface Copy extends History {
  from: number;
}

const MOST_MARKS = 64;
const MARKS_PER_RETENTION = 32;

/** The history after records from `offset` on, whose fixes are up to `newestMs`. It is the same object unless it changes. */
export function withFixes(history: History, offset: number, newestMs: number, retainMs: number | undefined): History {
  const { begin, marks } = history;
  if (newestMs <= (marks.at(-1)?.[1] ?? -Infinity)) return history;
  const grainMs = Math.max(1, retainMs === undefined ? DAY_MS : Math.ceil(retainMs / MARKS_PER_RETENTION));
  const extended: History["marks"] = [...marks, [offset, Math.ceil(newestMs / grainMs) * grainMs]];
  if (extended.length > MOST_MARKS) extended.splice(0, 2, [extended[0][0], extended[1][1]]);
  return { begin, marks: extended };
}

/** A time that no fix before an offset is later than; -Infinity if there is none. */
export function newestBefore({ begin, marks }: History, offset: number): number {
  return offset <= begin ? -Infinity : (marks.findLast(([first]) => first < offset)?.[1] ?? -Infinity);
}

/** The key of the bookmark that describes a node's copy of a shard. The shard's own name holds how far it goes. */
export function copyKey(shard: string): string {
  return `copy ${shard}`;
}

/** A directory of format 1 does not say, and its fixes may be of any time. */
export function copyOf(bookmarks: ReadonlyMap<string, string>, shard: string): Copy {
  const text = bookmarks.get(copyKey(shard));
  return text === undefined ? { begin: 0, from: 0, marks: [[0, Number.MAX_SAFE_INTEGER]] } : JSON.parse(text);
}
