import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { WebSocket } from "ws";
import { connect } from "../../dist/client/index.js";
import { collection, instants, rounded, smallPolygons } from "./workload.js";

export const command = fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url));

/** Starts a script that prints its address once it serves. */
export async function listening(args) {
  const child = spawn(process.execPath, args, { stdio: ["ignore", "pipe", "pipe"] });
  process.on("exit", () => child.kill("SIGKILL"));
  const url = await new Promise((resolve, reject) => {
    let last;
    for (const input of [child.stdout, child.stderr]) {
      createInterface({ input }).on("line", (line) => {
        last = line;
        const [, address] = /listening on (http:[\d./:]+)/.exec(line) ?? [];
        if (address) resolve(address);
      });
    }
    child.on("close", () => reject(new Error(`the server did not start: ${last}`)));
  });
  return { url, stop: (signal = "SIGTERM") => once(child.kill(signal) && child, "exit") };
}

/** `wakeline serve` in a process of its own, with an SDK client. */
export async function serve(...flags) {
  const server = await listening([command, "serve", "--port", "0", "--workers", "1", ...flags]);
  const db = await connect(server.url);
  return { ...server, db, stop: (signal) => db.close().then(() => server.stop(signal)) };
}

/** Puts a watch of the fleet's name on the small polygons. */
export async function watchSmallPolygons(db, ...fleets) {
  await db.putFeatures("small", collection(smallPolygons()));
  for (const fleet of fleets) await db.putWatch(fleet, { fleet, layer: "small" });
}

export const keptEvents = async (db, watch) => (await db.listWatches()).find(({ name }) => name === watch).kept;

/** A simulated fleet as lists of `size` fix objects, in time order. */
export function fixBatches(objects, steps, size) {
  const batches = [];
  for (const { ids, timeMs, lon, lat } of instants(objects, steps)) {
    const fixes = ids.map((id, i) => ({ id, t: timeMs[i], lon: rounded(lon[i]), lat: rounded(lat[i]) }));
    for (let at = 0; at < objects; at += size) batches.push(fixes.slice(at, at + size));
  }
  return batches;
}

export async function openSocket(url) {
  const socket = new WebSocket(`${url.replace("http", "ws")}/v1/ws`);
  await once(socket, "open");
  return socket;
}

/** Sends the items in order, with at most `depth` of them unanswered. */
export async function pipelined(items, depth, send) {
  const next = items.entries();
  const lane = async () => {
    for (const [index, item] of next) await send(item, index);
  };
  await Promise.all(Array.from({ length: depth }, lane));
}
