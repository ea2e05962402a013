// Base maps for the console's tests.
import { once } from "node:events";
import { createServer } from "node:http";
import { inflateSync } from "node:zlib";
import { onTestFinished } from "vitest";

const PIXEL = Buffer.from(
  "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNkYPhfDwAChwGA60e6kgAAAABJRU5ErkJggg==",
  "base64",
);

const field = (number, bytes) => [(number << 3) | 2, bytes.length, ...bytes];
/** A vector tile, 16 units wide, that one building covers. */
const BUILDING = Buffer.from(
  field(3, [
    ...[15 << 3, 2, 5 << 3, 16],
    ...field(1, Buffer.from("buildings")),
    ...field(2, [3 << 3, 3, ...field(4, [9, 0, 0, 26, 32, 0, 0, 32, 31, 0, 15])]),
  ]),
);

/** PMTiles of version 3 with one tile, at zoom 0, and nothing compressed. */
function archiveOf(tile) {
  const [header, directory, metadata] = [Buffer.alloc(127), Buffer.of(1, 0, 1, tile.length, 1), Buffer.from("{}")];
  header.write("PMTiles\x03", "latin1");
  [127, 5, 132, 2, 134, 0, 134, tile.length, 1, 1, 1].forEach(
    (value, at) => void header.writeBigUInt64LE(BigInt(value), 8 + 8 * at),
  );
  header.set([1, 1, 1, tile === PIXEL ? 2 : 1, 0, 0], 96);
  [-180, -85, 180, 85].forEach((degrees, at) => void header.writeInt32LE(degrees * 1e7, 102 + 4 * at));
  return Buffer.concat([header, directory, metadata, tile]);
}

export async function tileServer() {
  const asked = [];
  const server = createServer(({ url, headers }, response) => {
    const sources = { tiles: { type: "raster", tiles: [`http://${headers.host}/{z}/{x}/{y}.png`] } };
    const style = { version: 8, sources, layers: [{ id: "tiles", type: "raster", source: "tiles" }] };
    const [from, to] = headers.range?.match(/\d+/g).map(Number) ?? [0, Infinity];
    const body = url.endsWith("json")
      ? JSON.stringify(style)
      : url.endsWith("png")
        ? PIXEL
        : archiveOf(url.includes("vector") ? BUILDING : PIXEL).subarray(from, to + 1);
    asked.push(`${url} ${from}`);
    response
      .writeHead(headers.range ? 206 : 200, { "access-control-allow-origin": "*", "cache-control": "no-store" })
      .end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close().closeAllConnections());
  return { asked, url: `http://127.0.0.1:${server.address().port}` };
}

/** No filter changes the first pixel of a PNG. */
export async function colourAt(page, x, y) {
  const png = await page.screenshot({ clip: { x, y, width: 1, height: 1 } });
  const data = [];
  for (let at = 8; at < png.length; at += 12 + png.readUInt32BE(at))
    if (png.toString("latin1", at + 4, at + 8) === "IDAT")
      data.push(png.subarray(at + 8, at + 8 + png.readUInt32BE(at)));
  return `#${inflateSync(Buffer.concat(data)).toString("hex", 1, 4)}`;
}
