const SLICE_ITEMS = 5000;

export const pause = (ms: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, ms));

/** Works through a long list with room for frames in between. */
export async function inSlices<Item>(items: Item[], work: (some: Item[]) => void, signal?: AbortSignal): Promise<void> {
  for (let at = 0; at < items.length && !signal?.aborted; at += SLICE_ITEMS) {
    work(items.slice(at, at + SLICE_ITEMS));
    if (at + SLICE_ITEMS < items.length) await pause(0);
  }
}
