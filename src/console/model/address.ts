// The view is kept after the # of the address, so that it can be shared and reloaded.
import { signal } from "@preact/signals";

/** Browsers limit how often a page may change its address. */
const WRITE_AFTER_MS = 300;

const read = (url: string): Record<string, string> =>
  Object.fromEntries(new URLSearchParams(new URL(url).hash.slice(1)));
const view = signal(read(location.href));
let isWriteDue = false;
/** Changes whenever an address is opened in the running page, so that forms can begin anew. */
export const openings = signal(0);
addEventListener("hashchange", ({ newURL }) => {
  // A write that was waiting may have put the old view back into the address by now.
  view.value = read(newURL);
  openings.value++;
  go({});
});

export const param = (key: string): string | undefined => view.value[key];

export function numberParam(key: string): number | undefined {
  const value = Number(param(key) || Number.NaN);
  return Math.abs(value) < 1e15 ? value : undefined;
}

/** Undefined takes a key out. */
export function go(changes: Record<string, string | number | undefined>): void {
  const entries = Object.entries({ ...view.peek(), ...changes }).filter(([, value]) => value !== undefined);
  view.value = Object.fromEntries(entries.map(([key, value]) => [key, String(value)]));
  if (isWriteDue) return;
  isWriteDue = true;
  setTimeout(() => {
    isWriteDue = false;
    history.replaceState(null, "", `#${new URLSearchParams(view.peek())}`);
  }, WRITE_AFTER_MS);
}

/** Without what was chosen of the last fleet. */
export function goToFleet(fleet: string): void {
  const own = fleet === view.peek().fleet ? [] : ["id", "day", "watch", "vehicle", "since", "until", "query"];
  go({ ...Object.fromEntries(own.map((key) => [key, undefined])), fleet });
}
