/** Times of arrival that rise for each object. A backlog is read within a few milliseconds, and equal times would be duplicates. */
export class Arrivals {
  private readonly lastMs = new Map<string, number>();

  next(id: string, arrivedMs: number): number {
    const timeMs = Math.max(arrivedMs, (this.lastMs.get(id) ?? -Infinity) + 1);
    this.lastMs.set(id, timeMs);
    return timeMs;
  }

  /** Nothing will arrive before this time any more. */
  forgetBefore(timeMs: number): void {
    for (const [id, lastMs] of this.lastMs) if (lastMs < timeMs) this.lastMs.delete(id);
  }
}
