/** Some events around one time, since a page cannot hold all. */
export class HeldEvents<Event extends { t: number }> {
  /** Newest first. */
  list: Event[] = [];
  private readonly aroundMs: number;
  private readonly most: number;
  /** The times of the nearest events that were dropped, on either side. */
  private droppedBeforeMs = -Infinity;
  private droppedAfterMs = Infinity;

  constructor(aroundMs: number, most: number) {
    this.aroundMs = aroundMs;
    this.most = most;
  }

  get hasDropped(): boolean {
    return this.droppedBeforeMs > -Infinity || this.droppedAfterMs < Infinity;
  }

  /** Whether reading again around another time would show more of what led up to it. */
  lacks(atMs: number): boolean {
    const fewBeforeMs =
      this.droppedBeforeMs > -Infinity ? (this.list.at(-Math.ceil(this.most / 50))?.t ?? Infinity) : -Infinity;
    return atMs !== this.aroundMs && (atMs < fewBeforeMs || atMs >= this.droppedAfterMs);
  }

  /** They come oldest first. */
  add(events: Event[]): void {
    const all = [...events.toReversed(), ...this.list].sort((a, b) => b.t - a.t);
    const later = all.findLastIndex(({ t }) => t > this.aroundMs) + 1;
    const start = Math.max(0, Math.min(later - this.most / 2, all.length - this.most));
    this.droppedAfterMs = Math.min(this.droppedAfterMs, all[start - 1]?.t ?? Infinity);
    this.droppedBeforeMs = Math.max(this.droppedBeforeMs, all[start + this.most]?.t ?? -Infinity);
    this.list = all.slice(start, start + this.most);
  }
}
