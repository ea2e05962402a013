// Released SDKs send these very bytes, and released servers read them. Add frames here; never change one.
import { once } from "node:events";
import { expect, test } from "vitest";
import { ingestFrame } from "../../src/client/fix-frames.js";
import { unpack } from "../../src/protocol/pack.js";
import { fix, rawSocket, served, T0 } from "../support/harness.js";
import { allFixes } from "../support/requests.js";

const hex = (text) => Buffer.from(text.replaceAll(" ", ""), "hex");

const everyColumn = Buffer.concat([
  hex("27010000"), // the head has 295 bytes
  Buffer.from(
    '{"tree":{"id":7,"op":"ingest","fleet":"vans","arrays":' +
      '{"ids":["zoë",12],"timeMs":null,"lon":null,"lat":null,"speed":null,"heading":null}},' +
      '"columns":[[["arrays","timeMs"],"f64",2],[["arrays","lon"],"f64",2],[["arrays","lat"],"f64",2],' +
      '[["arrays","speed"],"f64",2],[["arrays","heading"],"f64",2]]}',
  ),
  hex("000080aa6db77942 0080beaa6db77942"), // T0, and a second later
  hex("8fc2f5285c6f58c0 0000000000002540"), // -97.74, 10.5
  hex("85eb51b81e453e40 0000000000404940"), // 30.27, 50.5
  hex("0000000000002940 000000000000f87f"), // 12.5, NaN
  hex("0000000000805640 000000000000f87f"), // 90, NaN
]);

const ids = [..."abcdefghijklmnopqrstuvwxyzABCDEF"];
const idsAsLines = Buffer.concat([
  hex("42010000"), // the head has 322 bytes
  Buffer.from(
    '{"tree":{"id":8,"op":"ingest","fleet":"vans","arrays":' +
      `{"ids":"${ids.join("\\n")}","timeMs":null,"lon":null,"lat":null}},` +
      '"columns":[[["arrays","timeMs"],"f64",32],[["arrays","lon"],"f64",32],[["arrays","lat"],"f64",32]],' +
      '"lines":[["arrays","ids"]]}',
  ),
  hex("000080aa6db77942".repeat(32)), // T0
  hex("0000000000002540".repeat(32)), // 10.5
  hex("0000000000404940".repeat(32)), // 50.5
]);

test.each([
  [
    "every column",
    everyColumn,
    7,
    [
      { id: "12", t: T0 + 1000, lon: 10.5, lat: 50.5 },
      { id: "zoë", t: T0, lon: -97.74, lat: 30.27, speed: 12.5, heading: 90 },
    ],
  ],
  ["its ids as lines", idsAsLines, 8, ids.toSorted().map((id) => fix(id, 0, 10.5))],
])("the server stores the fixes of a binary frame with %s", async (_kind, bytes, id, fixes) => {
  const { url, db } = await served();
  const { socket, frameWhere } = await rawSocket(url);
  socket.send(bytes);
  expect(await frameWhere(() => true)).toEqual({
    id,
    result: { accepted: fixes.length, duplicates: 0, late: 0, rejected: 0, errors: [] },
  });
  expect((await db.query(allFixes)).rows).toEqual(fixes);
});

test("the SDK writes the same bytes", () => {
  const fixes = ids.map((id) => fix(id, 0, 10.5));
  expect(Buffer.from(ingestFrame(8, "vans", fixes, {})).toString("latin1")).toBe(idsAsLines.toString("latin1"));
});

test("a frame that is cut short is refused, and stores nothing", async () => {
  const { url, db } = await served();
  const { socket, frameWhere } = await rawSocket(url);
  socket.send(everyColumn.subarray(0, -1));
  expect(await frameWhere(() => true)).toMatchObject({ id: null, error: { code: "bad_request" } });
  expect(await db.listFleets()).toEqual([]);
});

test("a large page of rows comes as columns only to a socket that asks for them", async () => {
  const { url, db } = await served();
  const fixes = Array.from({ length: 200 }, (_, i) => fix("a", i, 10.5));
  await db.ingest("vans", fixes);
  const plain = await rawSocket(url);
  await plain.ask({ id: 1, op: "query", query: allFixes });
  expect(plain.frames[0].rows).toEqual(fixes);
  const { socket } = await rawSocket(url, undefined, "?columns");
  socket.removeAllListeners("message").send(JSON.stringify({ id: 1, op: "query", query: allFixes }));
  const [bytes] = await once(socket, "message");
  const zeros = new Uint8Array(200);
  expect(unpack(bytes).columns.fields).toEqual([
    { name: "id", codes: zeros, values: ["a"] },
    { name: "t", codes: Uint32Array.from(fixes, (_, i) => 1000 * i), base: T0, scale: 1 },
    { name: "lon", codes: zeros, base: 10_500, scale: 1000 },
    { name: "lat", codes: zeros, base: 50_500, scale: 1000 },
  ]);
});
