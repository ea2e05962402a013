import { spawn, spawnSync } from "node:child_process";
import { createInterface } from "node:readline";
import { freePort } from "../../scripts/kafka/broker.js";
import { timed } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";
import { encode, openResp } from "./resp.js";

/** The status goes as a number, which is the cheapest field for Tile38 to store and to test. */
const setOf = ({ id, lon, lat, props }) =>
  encode("SET", "vans", id, ...(props ? ["FIELD", "free", Number(props.status === "free")] : []), "POINT", lat, lon);

/** A server with a writer that is called as the SDK is; nothing if `tile38-server` is not on the PATH. */
export async function startTile38() {
  if (process.env.BENCH_PEERS === "none" || spawnSync("tile38-server", ["--version"]).error) return undefined;
  const port = await freePort();
  const server = spawn("tile38-server", ["-h", "127.0.0.1", "-p", port, "-d", scratchDirectory()]);
  process.on("exit", () => server.kill());
  for await (const line of createInterface({ input: server.stderr })) if (line.includes("Ready to accept")) break;
  server.stderr.resume();
  const writer = await openResp(port);
  return {
    port,
    send: writer.send,
    db: { ingest: (_fleet, fixes) => writer.send(fixes.map(setOf)) },
    stop() {
      writer.close();
      server.kill();
    },
  };
}

/** A client that takes our `positions` queries, and gives rows with their ids. */
export async function tile38Asker({ port }) {
  const { send, close } = await openResp(port);
  async function ask({ ids, area, near, k, where }) {
    if (ids) return [{ id: ids[0], point: await send([encode("GET", "vans", ids[0], "WITHFIELDS", "POINT")]) }];
    const filter = where ? ["WHERE", "free", 1, 1] : [];
    const command = area
      ? ["WITHIN", "vans", "LIMIT", 10_000, "POINTS", "BOUNDS", area[1], area[0], area[3], area[2]]
      : ["NEARBY", "vans", "LIMIT", k, "DISTANCE", ...filter, "POINTS", "POINT", near[1], near[0]];
    const [, rows] = await send([encode(...command)]);
    return rows.map(([id, point]) => ({ id, point }));
  }
  return Object.assign(ask, { close });
}

/** Subscribes to all channels. Gives the function that writes fixes, and says how long it was until their last message. */
async function subscribed(tile38, onMessage) {
  let onDone;
  const reader = await openResp(tile38.port, ([, , , text]) => (text === "done" ? onDone() : onMessage(text)));
  await reader.send([encode("PSUBSCRIBE", "*")]);
  const write = async (fixes) => {
    const commands = [...fixes.map(setOf), encode("PUBLISH", "end", "done")];
    const heard = new Promise((resolve) => {
      onDone = resolve;
    });
    return (await timed(() => Promise.all([tile38.send(commands), heard]))).ms;
  };
  return Object.assign(write, { close: reader.close });
}

/** What follows the name of a channel, or the name and address of a hook. */
export const fenceOf = (geometry) =>
  ["INTERSECTS", "vans", "FENCE", "DETECT", "enter,exit", "OBJECT"].concat(JSON.stringify(geometry));

/** The time until Tile38 has taken the fixes and a subscriber has their enters and exits, and how many those are. */
export async function tile38Events(features, fixes) {
  const tile38 = await startTile38();
  if (!tile38) return undefined;
  await tile38.send(features.map(({ id, geometry }) => encode("SETCHAN", `fence${id}`, ...fenceOf(geometry))));
  let events = 0;
  const write = await subscribed(tile38, () => events++);
  const ms = await write(fixes);
  write.close();
  tile38.stop();
  return { ms, events };
}

/** The time that ROAM takes for each round of fixes, and the pairs that it has ever found near. */
export async function tile38Roaming(rounds, metres) {
  const tile38 = await startTile38();
  if (!tile38) return undefined;
  await tile38.send([encode("SETCHAN", "roam", "NEARBY", "vans", "FENCE", "NODWELL", "ROAM", "vans", "*", metres)]);
  const [pairs, spent] = [new Set(), []];
  const write = await subscribed(tile38, (text) => {
    const { id, nearby } = JSON.parse(text);
    if (nearby) pairs.add([id, nearby.id].sort().join());
  });
  for (const fixes of rounds) spent.push(await write(fixes));
  write.close();
  tile38.stop();
  return { spent, pairs };
}
