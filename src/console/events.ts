import type { Database, WatchEvent, WatchInfo } from "../client/index.js";
import { byId, element, report, utc } from "./dom.js";
import type { MapView } from "./map.js";
import { fenceKey, type Scene } from "./scene.js";

const SHOWN_EVENTS = 150;
const DRAW_EVERY_MS = 200;

/** The name of the watch that the console makes for a fleet and a layer. */
export const watchName = (fleet: string, layer: string): string => `${fleet.slice(0, 31)}-${layer.slice(0, 32)}`;

/** Follows the watches of the fleet on the layers that are shown. */
export function followEvents(db: Database, scene: Scene, view: MapView, showObject: (id: string) => void): void {
  const list = byId("events");
  const following = new Map<string, AbortController>();
  const touched = new Set<string>();
  let fresh: WatchEvent[] = [];
  let fleet: string | undefined;

  async function follow({ name, layer, kept }: WatchInfo, signal: AbortSignal): Promise<void> {
    for await (const event of db.subscribe(name, { signal, after: kept <= SHOWN_EVENTS ? "start" : undefined })) {
      touched.add(fenceKey(layer, event.feature));
      if (fresh.push(event) > 2 * SHOWN_EVENTS) fresh = fresh.slice(-SHOWN_EVENTS);
    }
  }

  function itemOf({ t, type, id, feature }: WatchEvent): HTMLElement {
    const button = element(
      "button",
      "",
      element("span", "quiet", utc(t).slice(11)),
      element("span", type, type),
      element("span", "", id),
      element("span", "quiet", feature),
    );
    button.onclick = () => showObject(id);
    return element("li", "", button);
  }

  function offerWatches(layers: string[]): void {
    const offers = byId("unwatched");
    if (offers.dataset.layers === layers.join()) return;
    offers.dataset.layers = layers.join();
    const watch = (layer: string): Promise<void> =>
      db
        .putWatch(watchName(fleet as string, layer), { fleet: fleet as string, layer })
        .then(() => scene.refresh(), report);
    offers.replaceChildren(
      ...layers.map((layer) => Object.assign(element("button", "", `Watch ${layer}`), { onclick: () => watch(layer) })),
    );
  }

  scene.listeners.push(() => {
    if (fleet !== scene.fleet?.name) list.replaceChildren();
    fleet = scene.fleet?.name;
    const wanted = scene.watches.filter((watch) => watch.fleet === fleet && scene.shownLayers.includes(watch.layer));
    for (const [name, stop] of following)
      if (!wanted.some((watch) => watch.name === name) && following.delete(name)) stop.abort();
    for (const watch of wanted.filter(({ name }) => !following.has(name))) {
      const stop = new AbortController();
      following.set(watch.name, stop);
      follow(watch, stop.signal).catch(() => following.delete(watch.name));
    }
    offerWatches(fleet ? scene.shownLayers.filter((layer) => !wanted.some((watch) => watch.layer === layer)) : []);
    byId("no-events").textContent =
      wanted.length > 0
        ? "Watching. Events appear here as objects enter and leave fences."
        : "Nothing is being watched. Draw a fence on the map, or drop a file of fences on the page.";
  });

  // Drawing in batches keeps the page smooth however fast events come.
  setInterval(() => {
    for (const key of touched) view.light(key);
    touched.clear();
    // Rows hold still under the pointer and the keyboard, so that one can be chosen.
    if (fresh.length > 0 && !list.matches(":hover, :has(:focus-visible)"))
      list.prepend(...fresh.splice(0).reverse().map(itemOf));
    while (list.childElementCount > SHOWN_EVENTS) list.lastElementChild?.remove();
    byId("no-events").hidden = list.childElementCount > 0;
  }, DRAW_EVERY_MS);
}
