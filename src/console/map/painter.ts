import { computed, effect, signal } from "@preact/signals";
import type { Fix } from "../../client/index.js";
import { param } from "../model/address.js";
import { type Catalog, replayedMs } from "../model/catalog.js";
import type { Events } from "../model/events.js";
import { fenceName } from "../model/fence-names.js";
import { type Positions, STALE_MS } from "../model/positions.js";
import { inSlices } from "../model/slices.js";
import type { Paint } from "./objects.js";
import { boxOf, drawable, featureOf, pointOf, positionsOf } from "./shapes.js";
import type { MapView } from "./view.js";

const PALETTE = ["#4cc9f0", "#ffd166", "#5ee6a8", "#f687b3", "#b794f4", "#ff9f5a", "#c3e88d"];
const OTHER = "#98a7bf";
const SPEED_BANDS_KMH = [3, 30, 60, 90];
const SPEED_LABELS = ["standing", "under 30 km/h", "30 to 60", "60 to 90", "over 90"];
const AGE_EVERY_MS = 15_000;

const paintOf = (hex: string, opacity: number): Paint =>
  [...[1, 3, 5].map((at) => Number.parseInt(hex.slice(at, at + 2), 16) / 255), opacity] as Paint;
const paints = new Map([...PALETTE, OTHER].map((hex) => [hex, [paintOf(hex, 0.95), paintOf(hex, 0.3)]]));

/** Keeps the map showing the fences and the objects. */
export class Painter {
  /** The colour of each value of the prop that objects are coloured by. */
  readonly legend = signal(new Map<string, string>());
  private readonly colourBy = computed(() => param("colour") || undefined);

  constructor(view: MapView, catalog: Catalog, positions: Positions, events: Events) {
    let shownFleet: string | undefined;
    const paint = (fixes: Iterable<Fix>): void => {
      const [staleMs, field] = [(replayedMs.peek() ?? Date.now()) - STALE_MS, this.colourBy.peek()];
      for (const fix of fixes)
        view.objects.set(fix, (paints.get(this.colourOf(fix, field)) as Paint[])[Number(fix.t < staleMs)]);
    };
    positions.onUpdate = ({ reset, set, gone }) => {
      if (set.length > 0 && shownFleet !== catalog.fleetName.peek()) {
        shownFleet = catalog.fleetName.peek();
        this.resetLegend();
        view.frameFleet(shownFleet, set.map(pointOf));
      }
      if (reset) view.objects.clear();
      for (const id of gone) view.objects.delete(id);
      paint(set);
    };
    const repaint = (ids: string[]): void => paint(ids.flatMap((id) => positions.fixes.get(id) ?? []));
    setInterval(() => void inSlices([...positions.fixes.keys()], repaint), AGE_EVERY_MS);
    effect(() => {
      this.resetLegend(this.colourBy.value);
      paint(positions.fixes.values());
    });
    effect(() => {
      const fences = [...catalog.fences.value].flatMap(([layer, own]) =>
        Array.from(own, ([id, fence]) =>
          featureOf(drawable(fence), {
            key: `${layer}/${id}`,
            colour: catalog.colourOf(layer),
            text: fenceName(fence),
          }),
        ),
      );
      view.places = fences.map(({ geometry, properties }) => ({
        text: properties?.text,
        colour: properties?.colour,
        box: boxOf(positionsOf(geometry)),
      }));
      view.show("fences", fences);
    });
    events.onLive = ({ layer, feature }) => layer && view.light(`${layer}/${feature}`);
  }

  private resetLegend(field = this.colourBy.peek()): void {
    this.legend.value = new Map((field === "speed" ? SPEED_LABELS : []).map((label, at) => [label, PALETTE[at]]));
  }

  private colourOf({ speed, props }: Fix, field: string | undefined): string {
    if (field === undefined) return PALETTE[0];
    if (field === "speed")
      return speed === undefined ? OTHER : PALETTE[SPEED_BANDS_KMH.filter((kmh) => speed * 3.6 >= kmh).length];
    if (!props || !Object.hasOwn(props, field)) return OTHER;
    const [value, legend] = [String(props[field]), this.legend.peek()];
    if (!legend.has(value) && legend.size < PALETTE.length)
      this.legend.value = new Map(legend).set(value, PALETTE[legend.size]);
    return this.legend.peek().get(value) ?? OTHER;
  }
}
