import { once } from "node:events";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { expect, onTestFinished } from "vitest";
import { eventually, fix, square } from "./harness.js";

/** A webhook's other end. `answer` may be replaced at any time; a request counts as taken when it is answered with 2xx. */
export async function receiver(answer = (response) => response.end()) {
  const own = { answer, requests: [] };
  const server = createServer(async (request, response) => {
    const text = String(await buffer(request).catch(() => ""));
    if (text === "") return;
    const entry = { text, body: JSON.parse(text), headers: request.headers, path: request.url, atMs: Date.now() };
    own.requests.push(entry);
    own.answer(response, entry);
    entry.isTaken = response.headersSent && response.statusCode < 300;
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close().closeAllConnections());
  const { port } = server.address();
  /** Each once, in the order in which they first came. */
  const events = () => [
    ...new Map(
      own.requests.flatMap(({ isTaken, body }) => (isTaken ? body.events.map((one) => [one.cursor, one]) : [])),
    ).values(),
  ];
  const has = (count) => eventually(() => expect(events()).toHaveLength(count));
  return Object.assign(own, { port, url: `http://127.0.0.1:${port}/hook`, events, has });
}

export const refuse = (status, headers) => (response) => response.writeHead(status, headers).end();

/** Makes the watch `w`, and gives the function that causes so many more events. */
export async function eventMaker(db) {
  await db.putFeatures("zones", square);
  await db.putWatch("w", { fleet: "vans", layer: "zones" });
  let made = 0;
  return (count, to = db) =>
    to.ingest(
      "vans",
      Array.from({ length: count }, () => fix(`v${made % 10}`, made, Math.floor(made++ / 10) % 2 ? 9.5 : 10.5)),
    );
}
