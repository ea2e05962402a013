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
  const [view, degreesPerPixel] = [map.getBounds(), 360 / (512 * 2 ** map.getZoom())];
  const middleOf = ({ box }: PlaceLabel): [number, number] => [(box[0] + box[2]) / 2, (box[1] + box[3]) / 2];
  const named = places.filter((one) => one.box[2] - one.box[0] >= 24 * degreesPerPixel && view.contains(middleOf(one)));
  const shown = map.getZoom() < OBJECTS_FROM_ZOOM ? [] : objects.within(0, 0, width, height, MOST_LABELS);
  // Even an empty canvas would be blended over the map at each frame.
  canvas.hidden = named.length + shown.length === 0;
  if (canvas.hidden) return;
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
  for (const place of named) {
    if (taken.length >= MOST_LABELS) break;
    const { x, y } = map.project(middleOf(place));
    write(place.text, x, y, place.colour);
  }
  for (const [id, x, y] of shown) write(id, x, y - 12, "#e6ecf5");
}
