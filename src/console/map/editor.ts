import { effect, signal } from "@preact/signals";
import type { Feature, Geometry, Position } from "geojson";
import { type LngLat, Marker } from "maplibre-gl";
import { notify } from "../model/notices.js";
import { drawable, featureOf } from "./shapes.js";
import type { MapView } from "./view.js";

const SAME_PLACE_PIXELS = 8;
const MOST_HANDLES = 200;

const instructions = {
  polygon:
    "Click each corner, then the first again. By keyboard: arrows move, Space adds a corner, Enter ends, Esc cancels.",
  circle: "Click the centre, then the rim. By keyboard: arrows move, Space picks a point, Esc cancels.",
};
export type Tool = keyof typeof instructions;

/** A fence that is being made or changed. */
export interface Draft {
  layer: string;
  fence: Feature;
  /** As it was before any change. A new fence has none. */
  opened?: Feature;
}

/** The corners that can be dragged; none if the shape is too intricate for that. */
export function cornersOf(geometry: Geometry): Position[] {
  if (geometry.type === "Point") return [geometry.coordinates];
  const line =
    geometry.type === "Polygon"
      ? geometry.coordinates[0].slice(0, -1)
      : geometry.type === "LineString"
        ? geometry.coordinates
        : [];
  return line.length <= MOST_HANDLES ? line : [];
}

function withCorners(geometry: Geometry, corners: Position[]): Geometry {
  if (geometry.type === "Polygon")
    return { ...geometry, coordinates: [[...corners, corners[0]], ...geometry.coordinates.slice(1)] };
  return geometry.type === "Point"
    ? { ...geometry, coordinates: corners[0] }
    : { type: "LineString", coordinates: corners };
}

/** Draws and reshapes a fence, by pointer or by keyboard. Storing it is for the form. */
export class Editor {
  readonly tool = signal<Tool | undefined>(undefined);
  readonly draft = signal<Draft | undefined>(undefined);
  private readonly view: MapView;
  private points: LngLat[] = [];
  private handles: Marker[] = [];

  constructor(view: MapView) {
    const { map } = view;
    this.view = view;
    map.on("mousemove", ({ lngLat }) => this.preview(lngLat));
    map.on("move", () => this.preview(map.getCenter()));
    view.element.addEventListener("keydown", (event) => {
      if (event.key === "Escape") this.choose(undefined);
      if (!this.tool.value || event.target !== map.getCanvas()) return;
      if (event.key === " ") this.add(map.getCenter());
      else if (event.key === "Enter" && this.points.length >= 3) this.finish();
      if (event.key === " " || event.key === "Enter") event.preventDefault();
    });
    effect(() => {
      const fence = this.tool.value ? undefined : this.draft.value?.fence;
      view.show("draft", fence ? [featureOf(drawable(fence))] : []);
      this.placeHandles(fence ? cornersOf(fence.geometry) : []);
    });
  }

  choose(tool: Tool | undefined): void {
    const { map } = this.view;
    this.tool.value = tool;
    this.points = [];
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
    if (this.tool.value === "circle" ? this.points.length === 2 : isRepeat && this.points.length >= 3) this.finish();
    else this.preview(point);
  }

  change(changes: Partial<Feature>): void {
    const { layer = "drawn", fence, opened } = this.draft.value ?? {};
    this.draft.value = { layer, opened, fence: { ...fence, ...changes } as Feature };
  }

  private fenceOf(points: LngLat[]): Feature {
    const ring = [...points, points[0]].map((point) => point.toArray());
    if (this.tool.value === "polygon") return featureOf({ type: "Polygon", coordinates: [ring] });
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
    const { type, geometry, properties } = this.fenceOf(this.points);
    const { radius: _, ...kept } = this.draft.value?.fence.properties ?? {};
    this.choose(undefined);
    this.change({ type, geometry, properties: { ...kept, ...properties } });
  }

  private placeHandles(corners: Position[]): void {
    for (const handle of this.handles.splice(corners.length)) handle.remove();
    while (this.handles.length < corners.length) this.handles.push(this.handleFor(this.handles.length));
    for (const [at, [lon, lat]] of corners.entries()) this.handles[at].setLngLat([lon, lat]);
  }

  private handleFor(at: number): Marker {
    const { map } = this.view;
    const element = Object.assign(document.createElement("button"), { type: "button", className: "handle" });
    const handle = new Marker({ element, draggable: true }).setLngLat([0, 0]).addTo(map);
    const moveTo = (place: LngLat): void => {
      const { geometry } = (this.draft.value as Draft).fence;
      this.change({ geometry: withCorners(geometry, cornersOf(geometry).with(at, place.toArray())) });
    };
    element.ariaLabel = `Corner ${at + 1}; drag it, or move it with the arrows`;
    handle.on("drag", () => moveTo(handle.getLngLat()));
    const onKey = (event: KeyboardEvent): void => {
      const step = { ArrowLeft: [-8, 0], ArrowRight: [8, 0], ArrowUp: [0, -8], ArrowDown: [0, 8] }[event.key];
      if (!step) return;
      event.stopImmediatePropagation();
      event.preventDefault();
      const { x, y } = map.project(handle.getLngLat());
      moveTo(map.unproject([x + step[0], y + step[1]]));
    };
    element.addEventListener("keydown", onKey, { capture: true });
    return handle;
  }
}
