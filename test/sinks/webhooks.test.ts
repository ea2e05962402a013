import { randomBytes } from "node:crypto";
import { Webhook } from "standardwebhooks";
import { expect, onTestFinished, test } from "vitest";
import { open } from "../../src/index.js";
import { limits } from "../../src/protocol/limits.js";
import { allEvents, client, eventually, fix, served, serveProcess, temporaryDirectory } from "../support/harness.js";
import { eventMaker, receiver, refuse } from "../support/receiver.js";

const secret = `whsec_${randomBytes(24).toString("base64")}`;
const sinkIs = (db, matcher) => eventually(async () => expect((await db.listSinks())[0]).toMatchObject(matcher));

test("events from now on are signed, in order and in batches, and no secret is shown", async () => {
  const [{ db, http, logger }, hook] = [await served(), await receiver()];
  const cause = await eventMaker(db);
  await cause(5);
  const url = hook.url.replace("//", "//user:hidden%40pass@");
  const sink = { watch: "w", url, secret, headers: { "X-Key": "hidden-value" }, maxEvents: 7 };
  expect(await db.putSink("s", sink)).toEqual({ name: "s", created: true });
  await cause(45);
  await db.ingest("vans", fix("line\r\nbreak: ü", 0, 10.5));
  await hook.has(46);
  const events = (await allEvents(db, "w")).slice(5);
  expect(hook.requests.flatMap(({ body }) => body.events)).toEqual(events);
  for (const { text, headers, body } of hook.requests) {
    expect(new Webhook(secret).verify(text, headers)).toEqual({ watch: "w", events: body.events });
    expect([body.events.length <= 7, headers["x-key"], atob(headers.authorization.slice(6))]).toEqual([
      true,
      "hidden-value",
      "user:hidden@pass",
    ]);
  }
  expect(new Set(hook.requests.map(({ headers }) => headers["webhook-id"])).size).toBe(hook.requests.length);
  await sinkIs(db, { name: "s", url: hook.url, cursor: events.at(-1).cursor, lag: 0, state: "idle", signed: true });
  const shown = JSON.stringify([(await http("GET", "/v1/sinks")).body, logger.lines]);
  expect([shown.includes("hidden"), shown.includes(secret.slice(6))]).toEqual([false, false]);
  expect((await http("GET", "/metrics")).body).toContain('wakeline_sink_events_total{sink="s"} 46');

  await db.deleteSink("s");
  await expect(db.deleteSink("s")).rejects.toMatchObject({ code: "not_found" });
  await db.putSink("again", { watch: "w", url: hook.url, after: "start" });
  await hook.has(51);
});

test("a retry has the same id and events, heeds Retry-After, and follows no redirect", async () => {
  const [{ db }, elsewhere] = [await served(), await receiver()];
  const answers = [refuse(500), refuse(307, { location: elsewhere.url }), refuse(429, { "retry-after": "2" })];
  const hook = await receiver((response) => (answers.shift() ?? refuse(204))(response));
  const cause = await eventMaker(db);
  await db.putSink("s", { watch: "w", url: hook.url });
  await cause(3);
  await sinkIs(db, { state: "retrying", lag: 3, lastError: "the receiver answered 429" });
  await cause(4);
  await hook.has(7);
  const tries = hook.requests.slice(0, 4);
  expect(new Set(tries.map(({ headers, text }) => headers["webhook-id"] + text)).size).toBe(1);
  expect(tries[3].atMs - tries[2].atMs).toBeGreaterThanOrEqual(1990);
  expect(elsewhere.requests).toEqual([]);
  expect((await db.listSinks())[0]).not.toHaveProperty("lastError");
});

test("a receiver that hangs, or whose answer never ends, holds up no write and no other sink", async () => {
  const answerMs = limits.sinkAnswerMs;
  Object.assign(limits, { sinkAnswerMs: 1500 });
  onTestFinished(() => void Object.assign(limits, { sinkAnswerMs: answerMs }));
  const { db } = await served();
  const flood = (response) => response.write(Buffer.alloc(1 << 16), (error) => error || flood(response));
  const hooks = [
    await receiver(() => {}),
    await receiver(flood),
    await receiver((response) => response.write("x")),
    await receiver(),
  ];
  const cause = await eventMaker(db);
  for (const [i, { url }] of hooks.entries()) await db.putSink(`s${i}`, { watch: "w", url, maxEvents: 10 });
  await cause(30);
  await Promise.all(hooks.slice(1).map((hook) => hook.has(30)));
  await sinkIs(db, { lag: 30, lastError: "the receiver did not answer within 1500 ms" });
  hooks[0].answer = refuse(200);
  await hooks[0].has(30);
});

test("nothing is lost across crashes and restarts, and a clean stop repeats nothing", async () => {
  const [flags, hook] = [["--data", temporaryDirectory()], await receiver()];
  let server = await serveProcess(flags);
  const db = await client(server.url);
  const cause = await eventMaker(db);
  await db.putSink("s", { watch: "w", url: hook.url, secret, maxEvents: 5 });
  for (const answer of [refuse(200), refuse(503), refuse(200)]) {
    hook.answer = answer;
    await cause(400);
    await server.kill();
    server = await serveProcess(flags, { port: server.port });
  }
  await hook.has(1200);
  expect(hook.events()).toEqual(await allEvents(db, "w"));
  const textOfId = new Map();
  for (const { headers, text } of hook.requests) {
    expect(textOfId.get(headers["webhook-id"]) ?? text).toBe(text);
    textOfId.set(headers["webhook-id"], text);
  }
  await sinkIs(db, { lag: 0 });
  await server.kill("SIGTERM");
  const before = hook.requests.length;
  await serveProcess(flags, { port: server.port });
  await cause(1);
  await hook.has(1201);
  expect(hook.requests.slice(before).map(({ body }) => body.events.length)).toEqual([1]);
});

test("events that expire undelivered show as a gap and an incident", async () => {
  let nowMs = Date.now();
  const { db, engine, http } = await served({ engine: { retainEvents: "1m" }, internals: { now: () => nowMs } });
  const [hook, cause] = [await receiver(refuse(503)), await eventMaker(db)];
  await db.putSink("s", { watch: "w", url: hook.url, maxEvents: 2 });
  await cause(5);
  await sinkIs(db, { state: "retrying" });
  nowMs += 120_000;
  await engine.expire();
  await cause(4);
  await eventually(() => expect(hook.requests.at(-1).body.gap).toBe(true));
  hook.answer = refuse(200);
  await hook.has(4);
  expect(hook.requests.filter(({ isTaken }) => isTaken).map(({ body }) => body.gap)).toEqual([true, undefined]);
  expect((await http("GET", "/metrics")).body).toContain('wakeline_sink_incidents_total{sink="s"} 1');
});

test("a sink that is put again keeps its place, and one that has kept up follows a replaced watch without a gap", async () => {
  const [db, dead, hook] = [await open({ workers: 1 }), await receiver(refuse(500)), await receiver()];
  onTestFinished(() => db.close());
  const cause = await eventMaker(db);
  await db.putSink("s", { watch: "w", url: dead.url, after: "start" });
  await cause(3);
  expect(await db.putSink("s", { watch: "w", url: hook.url, after: "start" })).toEqual({ name: "s", created: false });
  await hook.has(3);
  await sinkIs(db, { lag: 0 });
  await db.putSink("s", { watch: "w", url: hook.url, after: "start", secret });
  await cause(1);
  await hook.has(4);
  await sinkIs(db, { lag: 0 });
  await db.deleteWatch("w");
  await sinkIs(db, { state: "retrying", lastError: expect.stringContaining("no watch") });
  await db.putWatch("w", { fleet: "vans", layer: "zones" });
  await sinkIs(db, { state: "idle", cursor: (await db.getEvents("w")).cursor });
  await db.putSink("s", { watch: "w", url: hook.url, maxEvents: 50 });
  await cause(2);
  await hook.has(6);
  expect(hook.requests.map(({ body }) => [body.events.length, body.gap])).toEqual([
    [3, undefined],
    [1, undefined],
    [2, undefined],
  ]);
});

test("--sink-allow is held against the name when a sink is put, and against its address at each connection", async () => {
  const hook = await receiver();
  const { db } = await served({ engine: { sinkAllow: ["192.0.2.0/24"] } });
  const cause = await eventMaker(db);
  await expect(db.putSink("s", { watch: "w", url: hook.url })).rejects.toMatchObject({ code: "forbidden" });
  await db.putSink("s", { watch: "w", url: `http://localhost:${hook.port}/` });
  await cause(1);
  await sinkIs(db, { lastError: expect.stringContaining("is not in --sink-allow") });
  expect(hook.requests).toEqual([]);
});

test("a bad sink is refused with its cause, and only an admin makes one", async () => {
  const [{ db, url }, hook] = [await served({ tokens: ["admin", "read:reader"] }), await receiver()];
  await eventMaker(db);
  const broker = `mqtt://127.0.0.1:${hook.port}`;
  for (const [keys, cause] of [
    [{ watch: "x" }, "there is no watch"],
    [{ url: "file:///hook" }, "no http, https, mqtt or mqtts address"],
    [{ secret: "hidden" }, "secret must be whsec_"],
    [{ headers: { a: "hidden\r\nb: c" } }, "must be one line"],
    [{ headers: { "Webhook-Id": "hidden" } }, "set by the server"],
    [{ after: "nonsense" }, "cursor"],
    [{ maxEvents: 1e6 }, "eventsPerDelivery"],
    [{ url: broker }, "needs a topic"],
    [{ url: `${broker}/a/#` }, "without wildcards"],
    [{ url: `${broker}/{fleet}` }, "placeholders"],
    [{ url: `${broker}/a`, secret }, "are for webhooks"],
  ]) {
    const { message } = await db.putSink("s", { watch: "w", url: hook.url, ...keys }).catch((error) => error);
    expect([message, message?.includes("hidden")]).toEqual([expect.stringContaining(cause), false]);
  }
  const reader = await client(url, { token: "reader" });
  for (const call of [reader.putSink("s", { watch: "w", url: hook.url }), reader.listSinks()].map((one) =>
    one.catch(({ code }) => code),
  ))
    expect(await call).toBe("forbidden");
});

test("a sink that had sent all of a deleted watch reports no gap in the next, even after a restart", async () => {
  const [options, hook] = [{ engine: { data: temporaryDirectory() } }, await receiver()];
  const first = await served(options);
  const cause = await eventMaker(first.db);
  await first.db.putSink("s", { watch: "w", url: hook.url });
  await cause(1);
  await sinkIs(first.db, { cursor: (await allEvents(first.db, "w"))[0].cursor });
  await first.db.deleteWatch("w");
  await sinkIs(first.db, { cursor: "start" });
  await first.server.close();
  const { db } = await served(options);
  await db.putWatch("w", { fleet: "vans", layer: "zones" });
  await db.ingest("vans", fix("new", 0, 10.5));
  await hook.has(2);
  expect(hook.requests.map(({ body }) => body.gap)).toEqual([undefined, undefined]);
});
