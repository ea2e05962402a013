import { execFileSync } from "node:child_process";
import { chmodSync, copyFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { buildSync } from "esbuild";
import { feature, mesh } from "topojson-client";

const require = createRequire(import.meta.url);

/** The console's base map: countries, and the borders of the US states. */
function outlines() {
  const [world, us] = [require("world-atlas/countries-50m.json"), require("us-atlas/states-10m.json")];
  const states = mesh(us, us.objects.states, (a, b) => a !== b);
  const countries = feature(world, world.objects.countries).features.map(({ geometry }) => geometry);
  // The atlas is spherical. On a flat map, a ring must run on past ±180° rather than jump back.
  for (const ring of countries.flatMap(({ type, coordinates }) =>
    type === "Polygon" ? coordinates : coordinates.flat(),
  )) {
    if (ring.some(([, lat]) => lat < -70)) continue;
    for (let i = 1; i < ring.length; i++)
      ring[i] = [ring[i][0] - 360 * Math.round((ring[i][0] - ring[i - 1][0]) / 360), ring[i][1]];
  }
  const features = [...countries, states].map((geometry) => ({ type: "Feature", properties: {}, geometry }));
  return JSON.stringify({ type: "FeatureCollection", features }, (_key, value) =>
    typeof value === "number" ? Math.round(value * 1000) / 1000 : value,
  );
}

rmSync("dist", { recursive: true, force: true });
execFileSync(process.execPath, ["node_modules/typescript/bin/tsc"], { stdio: ["ignore", 2, 2] });
chmodSync("dist/cli/main.js", 0o755);

// The files named *.wasm.ts are AssemblyScript. They allocate nothing, so they need no runtime.
const kernel = ["src/joins/topological/kernel.wasm.ts", "--outFile", "dist/joins/topological/kernel.wasm"];
const flags = ["-O3", "--enable", "simd", "--runtime", "stub", "--noAssert", "--use", "abort=", "--debug"];
execFileSync(process.execPath, ["node_modules/assemblyscript/bin/asc.js", ...kernel, ...flags], {
  stdio: ["ignore", 2, 2],
});

rmSync("dist/console", { recursive: true });
const entryPoints = {
  app: "src/console/app.tsx",
  style: "src/console/style.css",
  "map-worker": "node_modules/maplibre-gl/dist/maplibre-gl-worker.mjs",
};
buildSync({
  entryPoints,
  outdir: "dist/console",
  bundle: true,
  minify: true,
  format: "esm",
  target: "es2022",
  logLevel: "error",
});
for (const name of ["index.html", "icon.svg"]) copyFileSync(`src/console/${name}`, `dist/console/${name}`);
writeFileSync("dist/console/outlines.json", outlines());
