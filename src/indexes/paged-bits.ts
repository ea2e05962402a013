const PAGE_SHIFT = 12;
const WORDS_PER_PAGE = 1 << (PAGE_SHIFT - 5);

const wordOf = (member: number): number => (member >>> 5) & (WORDS_PER_PAGE - 1);

/** A set of whole numbers, as bits. Only pages that have had a member take memory. */
export class PagedBits {
  private readonly pages: (Int32Array | undefined)[] = [];

  has(member: number): boolean {
    const index = member >>> PAGE_SHIFT;
    const page = index < this.pages.length ? this.pages[index] : undefined;
    return page !== undefined && (page[wordOf(member)] & (1 << member)) !== 0;
  }

  add(member: number): void {
    const index = member >>> PAGE_SHIFT;
    while (this.pages.length <= index) this.pages.push(undefined);
    const page = this.pages[index] ?? new Int32Array(WORDS_PER_PAGE);
    this.pages[index] = page;
    page[wordOf(member)] |= 1 << member;
  }

  /** Says whether it was there. */
  delete(member: number): boolean {
    if (!this.has(member)) return false;
    (this.pages[member >>> PAGE_SHIFT] as Int32Array)[wordOf(member)] &= ~(1 << member);
    return true;
  }

  *[Symbol.iterator](): Generator<number> {
    for (const [index, page] of this.pages.entries()) {
      for (let word = 0; page && word < WORDS_PER_PAGE; word++) {
        for (let bits = page[word]; bits !== 0; bits &= bits - 1)
          yield (index << PAGE_SHIFT) + word * 32 + 31 - Math.clz32(bits & -bits);
      }
    }
  }
}
