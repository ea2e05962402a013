import type { Feature } from "geojson";
import type { LngLat } from "maplibre-gl";
import type { Database } from "../client/index.js";
import { byId, notify, report, showPanel } from "./dom.js";
import { watchName } from "./events.js";
import type { MapView } from "./map.js";
import type { Scene } from "./scene.js";
import { drawable, featureOf } from "./shapes.js";

const LAYER = "drawn";
const SAME_PLACE_PIXELS = 8;

const instructions = {
  polygon:
    "Click each corner, then the first again. By keyboard: arrows move, Space adds a corner, Enter ends, Esc cancels.",
  circle: "Click the centre, then the rim. By keyboard: arrows move, Space picks a point, Esc cancels.",
};
type Tool = keyof typeof instructions;

/** Lets the user draw a fence, which is then stored and watched. */
export class Drawing {
  tool: Tool | undefined;
  private points: LngLat[] = [];
  private readonly db: Database;
  private readonly scene: Scene;
  private readonly view: MapView;

  constructor(db: Database, scene: Scene, view: MapView) {
    const { map } = view;
    this.db = db;
    this.scene = scene;
    this.view = view;
    for (const tool of ["polygon", "circle"] as const)
      byId(`draw-${tool}`).onclick = () => this.use(this.tool === tool ? undefined : tool);
    map.on("mousemove", ({ lngLat }) => this.tool && this.preview(lngLat));
    map.on("move", () => this.tool && this.preview(map.getCenter()));
    byId("stage").addEventListener("keydown", (event) => {
      if (event.key === "Escape") this.use(undefined);
      if (!this.tool || event.target !== map.getCanvas()) return;
      if (event.key === " ") this.add(map.getCenter());
      else if (event.key === "Enter" && this.points.length >= 3) this.finish();
    });
  }

  private use(tool: Tool | undefined): void {
    const { map } = this.view;
    this.tool = tool;
    this.points = [];
    this.view.show("draft", []);
    for (const name of Object.keys(instructions))
      byId(`draw-${name}`).setAttribute("aria-pressed", String(name === tool));
    byId("stage").classList.toggle("drawing", tool !== undefined);
    map.getCanvas().style.cursor = tool ? "crosshair" : "";
    map.doubleClickZoom[tool ? "disable" : "enable"]();
    notify(tool ? instructions[tool] : "", "instruction");
    if (tool) map.getCanvas().focus();
  }

  add(point: LngLat): void {
    const { map } = this.view;
    const isAt = (other: LngLat | undefined): boolean =>
      other !== undefined && map.project(other).dist(map.project(point)) < SAME_PLACE_PIXELS;
    const isRepeat = isAt(this.points[0]) || isAt(this.points.at(-1));
    if (!isRepeat) this.points.push(point);
    if (this.tool === "circle" ? this.points.length === 2 : isRepeat && this.points.length >= 3) this.finish();
    else this.preview(point);
  }

  private fenceOf(points: LngLat[]): Feature {
    const ring = [...points, points[0]].map((point) => point.toArray());
    if (this.tool === "polygon") return featureOf({ type: "Polygon", coordinates: [ring] });
    return featureOf(
      { type: "Point", coordinates: points[0].wrap().toArray() },
      { radius: Math.round(points[0].distanceTo(points[1])) },
    );
  }

  private preview(pointer: LngLat): void {
    const corners = this.points.map((point) => featureOf({ type: "Point", coordinates: point.toArray() }));
    if (corners.length > 0)
      this.view.show("draft", [featureOf(drawable(this.fenceOf([...this.points, pointer]))), ...corners]);
  }

  private finish(): void {
    const fence = { ...this.fenceOf(this.points), id: `${this.tool}-${Date.now().toString(36)}` };
    this.use(undefined);
    this.store(fence).catch(report);
  }

  private async store(fence: Feature): Promise<void> {
    const fleet = this.scene.fleet?.name;
    await this.db.putFeatures(LAYER, fence);
    if (fleet) await this.db.putWatch(watchName(fleet, LAYER), { fleet, layer: LAYER });
    notify(
      fleet
        ? `Watching ${fence.id}. Each object's next fix is checked against it.`
        : `Stored ${fence.id} in the layer ${LAYER}.`,
    );
    showPanel("events");
    this.scene.refresh();
  }
}
