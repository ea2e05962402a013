import type { StoredFeatures } from "./versions.js";

const FEATURES_PER_PAGE = 2048;

interface Page {
  features: Set<number>;
  /** Absent since the last change to one of its features. */
  stored: StoredFeatures | undefined;
}

/** A layer as snapshots hold it. It is in pages, so that a snapshot packs and writes only those that have changed. */
export class LayerPages {
  private readonly pages = new Set<Page>();
  private readonly pageOf: (Page | undefined)[] = [];
  private last: Page | undefined;
  private readonly store: (features: Iterable<number>) => StoredFeatures;

  constructor(store: (features: Iterable<number>) => StoredFeatures) {
    this.store = store;
  }

  /** Takes a page as a snapshot held it. */
  adopt(features: Iterable<number>, stored: StoredFeatures): void {
    const page = { features: new Set(features), stored };
    for (const feature of page.features) {
      this.note(feature, false);
      this.pageOf[feature] = page;
    }
    if (page.features.size > 0) this.pages.add(page);
  }

  note(feature: number, exists: boolean): void {
    const page = this.pageOf[feature] ?? (exists ? this.pageWithRoom() : undefined);
    if (!page) return;
    page.stored = undefined;
    this.pageOf[feature] = exists ? page : undefined;
    if (exists) page.features.add(feature);
    else if (page.features.delete(feature) && page.features.size === 0) this.pages.delete(page);
  }

  /** Does the work of `capture` ahead of it, a page at each step. */
  *pack(): Generator<void> {
    for (const page of [...this.pages]) {
      if (page.stored) continue;
      page.stored = this.store(page.features);
      yield;
    }
  }

  capture(): StoredFeatures[] {
    return Array.from(this.pages, (page) => {
      page.stored ??= this.store(page.features);
      return page.stored;
    });
  }

  private pageWithRoom(): Page {
    if (!this.last || !this.pages.has(this.last) || this.last.features.size >= FEATURES_PER_PAGE) {
      this.last = { features: new Set(), stored: undefined };
      this.pages.add(this.last);
    }
    return this.last;
  }
}
