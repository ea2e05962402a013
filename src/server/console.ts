import { readFile } from "node:fs/promises";
import type { Exchange } from "./exchange.js";

// The page is built, and this path leads to it from src/ as well as from dist/.
const DIRECTORY = new URL("../../dist/console/", import.meta.url);

const types: Record<string, string> = {
  "index.html": "text/html",
  "app.js": "text/javascript",
  "map-worker.js": "text/javascript",
  "style.css": "text/css",
  "icon.svg": "image/svg+xml",
  "outlines.json": "application/json",
};

/** Only the server's own scripts run. A base map's style may name tiles on any secure host, so it widens what can be fetched. */
function securityPolicy(mapStyle: string | undefined): string {
  const tiles = mapStyle ? ` https: ${new URL(mapStyle).origin}` : " https://tiles.openfreemap.org";
  const own = ["script-src", "style-src", "worker-src"].map((kind) => `${kind} 'self'`);
  const none = ["default-src", "base-uri", "form-action", "frame-ancestors"].map((kind) => `${kind} 'none'`);
  return [...none, ...own, `connect-src 'self'${tiles}`, `img-src 'self' data: blob:${tiles}`].join("; ");
}

/** Answers a request for one of the console's files, and says whether it was one. They hold no data, so they need no token. */
export async function serveConsole(exchange: Exchange, mapStyle: string | undefined): Promise<boolean> {
  const { pathname } = exchange.url;
  const name = pathname === "/" ? "index.html" : /^\/console\/(.*)/.exec(pathname)?.[1];
  if (name === undefined || !Object.hasOwn(types, name)) return false;
  exchange.response.setHeader("content-security-policy", securityPolicy(mapStyle));
  exchange.send(200, types[name], await readFile(new URL(name, DIRECTORY)));
  return true;
}
