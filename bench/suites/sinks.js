import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { encode } from "../peers/resp.js";
import { fenceOf, startTile38 } from "../peers/tile38.js";
import { atLeast, atMost, count, median, ms, mustEqual, percentile, Table, timed } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";
import { pipelined, serve } from "../support/server.js";
import { START_MS } from "../support/workload.js";

const [OBJECTS, STEPS, WRITES, EVERY_MS] = [1000, 200, 3000, 5];
const geometry = {
  type: "Polygon",
  coordinates: [
    [
      [10, 50],
      [11, 50],
      [11, 51],
      [10, 51],
      [10, 50],
    ],
  ],
};
/** Each step takes every object in or out. */
const stepOf = (step, objects = OBJECTS) =>
  Array.from({ length: objects }, (_, i) => ({
    id: `v${i}`,
    t: START_MS + step * 1000,
    lon: step % 2 ? 9.5 : 10.5,
    lat: 50.5,
  }));

async function receiving(onBody) {
  const server = createServer(async (request, response) => {
    onBody(await json(request));
    response.end();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { url: `http://127.0.0.1:${server.address().port}/`, close: () => server.close().closeAllConnections() };
}

async function watching() {
  const server = await serve("--data", scratchDirectory());
  await server.db.putFeatures("zones", { type: "Feature", id: "square", properties: {}, geometry });
  await server.db.putWatch("w", { fleet: "vans", layer: "zones" });
  return server;
}

/** Events a second, from the first write to the last receipt. */
async function rateOf(server, hook, steps) {
  let heard = 0;
  const receiver = await receiving(({ events }) => {
    heard += events?.length ?? 1;
  });
  await hook(receiver.url);
  const writes = Array.from({ length: steps }, (_, step) => stepOf(step));
  const spent = await timed(async () => {
    await pipelined(writes, 4, (fixes) => server.db.ingest("vans", fixes));
    for (let before = -1, stillMs = 0; heard < steps * OBJECTS && stillMs < 5000; await sleep(2))
      [stillMs, before] = [heard === before ? stillMs + 2 : 0, heard];
  });
  mustEqual(heard, steps * OBJECTS, "events received");
  receiver.close();
  await server.stop();
  return (heard / spent.ms) * 1000;
}

/** A webhook and a subscriber are timed on the same events, each from the call that wrote its fix. */
async function delays() {
  const [server, sentMs, spent] = [await watching(), new Map(), { webhook: [], subscriber: [] }];
  const note = (list, { t }) => list.push(performance.now() - sentMs.get(t));
  const receiver = await receiving(({ events }) => events.map((event) => note(spent.webhook, event)));
  await server.db.putSink("s", { watch: "w", url: receiver.url });
  const subscription = server.db.subscribe("w");
  await subscription.ready;
  const reading = (async () => {
    for await (const event of subscription) if (note(spent.subscriber, event) === 10 * WRITES) break;
  })();
  for (let step = 0; step < WRITES; step++) {
    const fixes = stepOf(step, 10);
    sentMs.set(fixes[0].t, performance.now());
    await Promise.all([server.db.ingest("vans", fixes), sleep(EVERY_MS)]);
  }
  await reading;
  await sleep(200);
  mustEqual(spent.webhook.length, spent.subscriber.length, "events received");
  receiver.close();
  await server.stop();
  return [spent.subscriber, spent.webhook].map((all) => all.slice(all.length / 3));
}

export default async function () {
  const rates = new Table("to a local receiver, with the writes", "events/s", "ratio");
  const ownRate = async (maxEvents, steps) => {
    const server = await watching();
    const secret = `whsec_${btoa("a secret for a benchmark")}`;
    return rateOf(server, (url) => server.db.putSink("s", { watch: "w", url, secret, maxEvents }), steps);
  };
  const own = await ownRate(100, STEPS);
  rates.row("Wakeline, signed, up to 100 in a request", count(own), "");
  rates.row("the same with one in a request", count(await ownRate(1, STEPS / 10)), "");
  const tile38 = await startTile38();
  const peer =
    tile38 &&
    (await rateOf(tile38, (url) => tile38.send([encode("SETHOOK", "s", url, ...fenceOf(geometry))]), STEPS / 10));
  rates.row(
    "Tile38's webhook",
    peer ? count(peer) : "skipped: absent",
    peer ? `Wakeline's over it: ${atLeast(own / peer, 5)}` : "",
  );

  const [subscriber, webhook] = await delays();
  const [low, high] = [subscriber, webhook].map((all) => percentile(all, 0.99));
  const table = new Table(
    `from write to receipt, ten events every ${EVERY_MS} ms`,
    "median",
    "99th percentile",
    "ratio",
  );
  table.row("a WebSocket subscriber", ms(median(subscriber)), ms(low), "");
  table.row("a webhook", ms(median(webhook)), ms(high), atMost(high / low, 2));
  return [rates, table];
}
