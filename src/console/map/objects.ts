// Objects are drawn straight from one array. As GeoJSON, 100,000 of them would be cut into tiles at each update.
import type { CustomLayerInterface, MapLibreMap } from "maplibre-gl";
import type { Fix } from "../../client/index.js";

/** For each object: x and y, each as a float and its remainder; red, green, blue and opacity; and its heading, or -1. */
const FLOATS = 9;
const ATTRIBUTES = [4, 4, 1];

const VERTEX = `#version 300 es
layout(location = 0) in vec4 place;
layout(location = 1) in vec4 colour;
layout(location = 2) in float heading;
uniform vec4 centre;
uniform vec3 scale;
out vec4 paint;
out float turn;
void main() {
  vec2 off = (place.xz - centre.xz) + (place.yw - centre.yw);
  off.x -= round(off.x);
  gl_Position = vec4(off * scale.xy, 0, 1);
  gl_PointSize = scale.z;
  paint = vec4(colour.rgb * colour.a, colour.a);
  turn = scale.z > 7.0 ? heading : -1.0;
}`;

const FRAGMENT = `#version 300 es
precision mediump float;
in vec4 paint;
in float turn;
out vec4 pixel;
void main() {
  vec2 at = 2.0 * gl_PointCoord - 1.0;
  float ahead = at.x * sin(turn) - at.y * cos(turn), aside = abs(at.x * cos(turn) + at.y * sin(turn));
  float inside = turn < 0.0 ? 0.62 - length(at) : min((1.0 - ahead) * 0.38 - aside, ahead + 0.4 + 0.5 * aside);
  pixel = paint * smoothstep(-0.08, 0.08, inside);
}`;

export type Paint = [red: number, green: number, blue: number, opacity: number];

/** On a world that is one wide. */
export function mercator(lon: number, lat: number): [x: number, y: number] {
  const sine = Math.sin((Math.max(-85.05, Math.min(85.05, lat)) * Math.PI) / 180);
  return [lon / 360 + 0.5, 0.5 - Math.log((1 + sine) / (1 - sine)) / (4 * Math.PI)];
}

export class ObjectLayer implements CustomLayerInterface {
  readonly id = "objects";
  readonly type = "custom";
  private readonly map: MapLibreMap;
  private readonly slots = new Map<string, number>();
  private ids: string[] = [];
  private data = new Float32Array(0);
  private isChanged = false;
  private gpu: { program: WebGLProgram; buffer: WebGLBuffer; layout: WebGLVertexArrayObject } | undefined;

  constructor(map: MapLibreMap) {
    this.map = map;
  }

  clear(): void {
    this.slots.clear();
    this.ids = [];
    this.touch();
  }

  set({ id, lon, lat, heading, speed }: Fix, paint: Paint): void {
    const slot = this.slots.get(id) ?? this.ids.push(id) - 1;
    if (slot === this.slots.size) this.slots.set(id, slot);
    if (this.data.length <= slot * FLOATS) {
      const larger = new Float32Array(2 * (slot + 1) * FLOATS);
      larger.set(this.data);
      this.data = larger;
    }
    const [{ data }, at, [x, y]] = [this, slot * FLOATS, mercator(lon, lat)];
    data[at] = x;
    data[at + 1] = x - data[at];
    data[at + 2] = y;
    data[at + 3] = y - data[at + 2];
    for (let i = 0; i < 4; i++) data[at + 4 + i] = paint[i];
    data[at + 8] = heading === undefined || speed === 0 ? -1 : (heading * Math.PI) / 180;
    this.touch();
  }

  delete(id: string): void {
    const slot = this.slots.get(id);
    if (slot === undefined) return;
    const last = this.ids.pop() as string;
    this.data.copyWithin(slot * FLOATS, this.ids.length * FLOATS, (this.ids.length + 1) * FLOATS);
    if (last !== id) this.ids[slot] = last;
    this.slots.set(last, slot).delete(id);
    this.touch();
  }

  /** The objects within a box of the screen, each with its place there. Nothing if they are more than `most`. */
  within(left: number, top: number, right: number, bottom: number, most: number): [id: string, x: number, y: number][] {
    const [{ map, data, ids }, found]: [this, ReturnType<ObjectLayer["within"]>] = [this, []];
    const [{ lng, lat }, { clientWidth, clientHeight }] = [map.getCenter(), map.getCanvas()];
    const [[centreX, centreY], world] = [mercator(lng, lat), 512 * 2 ** map.getZoom()];
    for (let slot = 0, at = 0; slot < ids.length && found.length <= most; slot++, at += FLOATS) {
      const east = data[at] + data[at + 1] - centreX;
      const x = (east - Math.round(east)) * world + clientWidth / 2;
      const y = (data[at + 2] + data[at + 3] - centreY) * world + clientHeight / 2;
      if (x >= left && x <= right && y >= top && y <= bottom) found.push([ids[slot], x, y]);
    }
    return found.length > most ? [] : found;
  }

  onAdd(_map: MapLibreMap, gl: WebGL2RenderingContext): void {
    if (this.gpu && gl.isProgram(this.gpu.program)) return;
    const [program, buffer, layout] = [gl.createProgram(), gl.createBuffer(), gl.createVertexArray()];
    for (const [kind, source] of [
      [gl.VERTEX_SHADER, VERTEX],
      [gl.FRAGMENT_SHADER, FRAGMENT],
    ] as const) {
      const shader = gl.createShader(kind) as WebGLShader;
      gl.shaderSource(shader, source);
      gl.compileShader(shader);
      gl.attachShader(program, shader);
    }
    gl.linkProgram(program);
    this.gpu = { program, buffer, layout };
    this.touch();
  }

  render(gl: WebGL2RenderingContext): void {
    const { map, gpu, ids } = this;
    if (!gpu) return;
    const [{ lng, lat }, { clientWidth, clientHeight }, zoom] = [map.getCenter(), map.getCanvas(), map.getZoom()];
    const [[x, y], world] = [mercator(lng, lat), 512 * 2 ** zoom];
    const pixels = Math.max(3, Math.min(20, 2 * zoom - (ids.length > 5000 ? 14 : 9)));
    const { program } = gpu;
    gl.useProgram(program);
    gl.bindVertexArray(gpu.layout);
    gl.bindBuffer(gl.ARRAY_BUFFER, gpu.buffer);
    if (this.isChanged) gl.bufferData(gl.ARRAY_BUFFER, this.data.subarray(0, ids.length * FLOATS), gl.DYNAMIC_DRAW);
    this.isChanged = false;
    ATTRIBUTES.forEach((size, index) => {
      gl.enableVertexAttribArray(index);
      gl.vertexAttribPointer(index, size, gl.FLOAT, false, 4 * FLOATS, 16 * index);
    });
    gl.uniform4f(gl.getUniformLocation(program, "centre"), x, x - Math.fround(x), y, y - Math.fround(y));
    gl.uniform3f(
      gl.getUniformLocation(program, "scale"),
      (2 * world) / clientWidth,
      (-2 * world) / clientHeight,
      pixels * devicePixelRatio,
    );
    gl.drawArrays(gl.POINTS, 0, ids.length);
    gl.bindVertexArray(null);
  }

  private touch(): void {
    if (!this.isChanged) this.map.triggerRepaint();
    this.isChanged = true;
  }
}
