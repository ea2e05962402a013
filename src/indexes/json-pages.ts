// A long list as pages of JSON in UTF-8. They are off the heap, and no string has to hold them all.

const PAGE_LENGTH = 1 << 20;

export function toPages(values: Iterable<unknown>): Uint8Array[] {
  const pages: Uint8Array[] = [];
  let [texts, length]: [string[], number] = [[], 0];
  const flush = (): void => {
    pages.push(Buffer.from(`[${texts.join(",")}]`));
    [texts, length] = [[], 0];
  };
  for (const value of values) {
    const text = JSON.stringify(value ?? null);
    texts.push(text);
    length += text.length + 32;
    if (length > PAGE_LENGTH) flush();
  }
  if (texts.length > 0) flush();
  return pages;
}

export function* fromPages<Value>(pages: readonly Uint8Array[]): Generator<Value> {
  for (const { buffer, byteOffset, length } of pages)
    yield* JSON.parse(Buffer.from(buffer, byteOffset, length).toString());
}
