import type { Message } from "kafkajs";

/** Well under a broker's default limit of a megabyte. */
export const MOST_SEND_BYTES = 512 * 1024;

/** Cuts a list into parts whose sizes come to at most `MOST_SEND_BYTES`, or that are one item. */
export function* inSends<Item>(items: readonly Item[], bytesOf: (item: Item) => number): Generator<Item[]> {
  for (let start = 0, end = 1; start < items.length; start = end++) {
    for (let bytes = bytesOf(items[start]); end < items.length && bytes + bytesOf(items[end]) <= MOST_SEND_BYTES; )
      bytes += bytesOf(items[end++]);
    yield items.slice(start, end);
  }
}

/** A record's size, with an allowance for its framing. */
export function recordBytes({ key, value, headers = {} }: Message): number {
  const parts = [key, value, ...Object.entries(headers).flat(2)];
  return parts.reduce((sum: number, part) => sum + Buffer.byteLength(part ?? "") + 5, 10);
}
