import type { MapLibreMap } from "maplibre-gl";
import type { ObjectLayer } from "./objects.js";

export interface PlaceLabel {
  text: string;
  colour: string;
  /** West, south, east and north. */
  box: [number, number, number, number];
}

const OBJECTS_FROM_ZOOM = 12;
const MOST_LABELS = 150;
const MOST_CHARACTERS = 32;

/** Names are drawn on a canvas of their own, since the map's own need fonts from a tile server. */
export function drawLabels(
  canvas: HTMLCanvasElement,
  map: MapLibreMap,
  objects: ObjectLayer,
  places: PlaceLabel[],
): void {
  const { clientWidth: width, clientHeight: height } = map.getCanvas();
  const [pen, taken] = [canvas.getContext("2d") as CanvasRenderingContext2D, [] as number[][]];
  const size = { width: Math.round(width * devicePixelRatio), height: Math.round(height * devicePixelRatio) };
  if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  Object.assign(pen, {
    font: "11px system-ui, sans-serif",
    textAlign: "center",
    strokeStyle: "#0b1220",
    lineWidth: 3,
    lineJoin: "round",
  });
  const write = (whole: string, x: number, y: number, colour: string): void => {
    const text = whole.slice(0, MOST_CHARACTERS);
    const half = pen.measureText(text).width / 2;
    if (taken.some((other) => Math.abs(other[0] - x) < other[2] + half && Math.abs(other[1] - y) < 13)) return;
    taken.push([x, y, half]);
    pen.fillStyle = colour;
    pen.strokeText(text, x, y);
    pen.fillText(text, x, y);
  };
  const [view, degreesPerPixel] = [map.getBounds(), 360 / (512 * 2 ** map.getZoom())];
  for (const { text, colour, box } of places) {
    const middle: [number, number] = [(box[0] + box[2]) / 2, (box[1] + box[3]) / 2];
    if (taken.length >= MOST_LABELS || box[2] - box[0] < 24 * degreesPerPixel || !view.contains(middle)) continue;
    const { x, y } = map.project(middle);
    write(text, x, y, colour);
  }
  if (map.getZoom() < OBJECTS_FROM_ZOOM) return;
  for (const [id, x, y] of objects.within(0, 0, width, height, MOST_LABELS)) write(id, x, y - 12, "#e6ecf5");
}
