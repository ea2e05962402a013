// The least that a Node server can do for a question about positions: fixed points, no checks, no writes.
import Flatbush from "flatbush";
import { WebSocketServer } from "ws";
import { cityFleet } from "./city.js";

const fixes = cityFleet(Number(process.argv[2]));
const byId = new Map(fixes.map((fix) => [fix.id, fix]));
const radians = Math.PI / 180;
const index = new Flatbush(fixes.length);
const narrowing = Math.cos(30.3 * radians);
for (const { lon, lat } of fixes) index.add(lon * narrowing, lat);
index.finish();

function metresBetween([lon, lat], to) {
  const [up, across] = [Math.sin(((to.lat - lat) * radians) / 2), Math.sin(((to.lon - lon) * radians) / 2)];
  return (
    12_742_017.6 *
    Math.asin(Math.sqrt(up * up + Math.cos(lat * radians) * Math.cos(to.lat * radians) * across * across))
  );
}

function answer({ ids, area, near, k, where }) {
  if (ids) return ids.map((id) => byId.get(id));
  if (area) return index.search(area[0] * narrowing, area[1], area[2] * narrowing, area[3]).map((i) => fixes[i]);
  // The plane is not quite the sphere, so it gives a few more than are wanted.
  const found = index.neighbors(
    near[0] * narrowing,
    near[1],
    k + 3,
    Infinity,
    where && ((i) => fixes[i].props.status === where.status),
  );
  return found
    .map((i) => ({ ...fixes[i], distance: metresBetween(near, fixes[i]) }))
    .sort((a, b) => a.distance - b.distance)
    .slice(0, k);
}

const server = new WebSocketServer({ host: "127.0.0.1", port: 0 }, () =>
  console.log(`listening on http://127.0.0.1:${server.address().port}`),
);
server.on("connection", (socket) =>
  socket.on("message", (data) => {
    const { id, query } = JSON.parse(data);
    socket.send(JSON.stringify({ id, rows: answer(query), result: {} }));
  }),
);
