import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { connect } from "node:net";
import { createInterface } from "node:readline";
import { freePort } from "../../scripts/kafka/broker.js";
import { timed } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";

const encode = (...words) =>
  `*${words.length}\r\n${words.map((word) => `$${String(word).length}\r\n${word}\r\n`).join("")}`;

/** Calls `onLine` with each line that arrives, until it says that this was the last. */
function untilLine(input, onLine) {
  const lines = createInterface({ input });
  return new Promise((resolve) => lines.on("line", (line) => onLine(line) && resolve(line))).finally(() =>
    lines.close(),
  );
}

/** Sends commands that each get a one-line answer, all in one pipeline. */
async function pipeline(socket, text, count) {
  let answers = 0;
  socket.write(text);
  const last = await untilLine(socket, (line) => line[0] === "-" || ++answers === count);
  if (last[0] === "-") throw new Error(`Tile38 answered ${last}`);
}

/** The time until Tile38 has taken the fixes and a subscriber has their enters and exits, and how many those are. */
export async function tile38Events(features, fixes) {
  if (spawnSync("tile38-server", ["--version"]).error) return undefined;
  const port = await freePort();
  const server = spawn("tile38-server", ["-h", "127.0.0.1", "-p", port, "-d", scratchDirectory()]);
  process.on("exit", () => server.kill());
  await untilLine(server.stderr, (line) => line.includes("Ready to accept"));
  server.stderr.resume();
  const [writer, reader] = [connect(port, "127.0.0.1"), connect(port, "127.0.0.1")];
  const fence = ({ id, geometry }) =>
    encode(
      "SETCHAN",
      `fence${id}`,
      "INTERSECTS",
      "vans",
      "FENCE",
      "DETECT",
      "enter,exit",
      "OBJECT",
      JSON.stringify(geometry),
    );
  await pipeline(writer, features.map(fence).join(""), features.length);
  reader.write(encode("PSUBSCRIBE", "*"));
  await once(reader, "data");
  const commands = fixes.map(({ id, lon, lat }) => encode("SET", "vans", id, "POINT", lat, lon)).join("");
  let events = 0;
  const heard = untilLine(reader, (line) => {
    if (line.includes('"detect"')) events++;
    return line === "done";
  });
  const { ms } = await timed(() =>
    Promise.all([pipeline(writer, commands + encode("PUBLISH", "end", "done"), fixes.length + 1), heard]),
  );
  for (const socket of [writer, reader]) socket.destroy();
  server.kill();
  return { ms, events };
}
