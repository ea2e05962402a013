import { once } from "node:events";
import { describe, expect, test } from "vitest";
import { limits } from "../../src/protocol/limits.js";
import { eventually, fix, rawSocket, served, square } from "../support/harness.js";
import { allFixes, many } from "../support/requests.js";

describe("WebSocket", () => {
  test("the fixed frames are answered as the protocol says", async () => {
    const { url, db } = await served({ tokens: ["secret"] });
    await db.putFeatures("zones", square);
    await db.putWatch("w", { fleet: "vans", layer: "zones" });
    const { ask, frames, frameWhere } = await rawSocket(url);
    expect(await ask({ id: 0, op: "listFleets" })).toMatchObject({ error: { code: "unauthorized" } });
    expect(await ask({ id: 1, op: "hello", token: "secret" })).toEqual({
      id: 1,
      result: { roles: ["admin"], binary: true },
    });
    expect(await ask({ id: 2, op: "ingest", fleet: "vans", fixes: [fix("a", 0, 10.5)] })).toEqual({
      id: 2,
      result: { accepted: 1, duplicates: 0, late: 0, rejected: 0, errors: [] },
    });
    await ask({ id: 3, op: "query", query: allFixes });
    expect(frames.slice(-2)).toEqual([
      { id: 3, rows: [fix("a", 0, 10.5)] },
      { id: 3, result: { stats: { rows: 1, ms: expect.any(Number) } } },
    ]);
    expect(await ask({ id: 4, op: "subscribe", watch: "w", after: "start" })).toEqual({
      id: 4,
      result: { cursor: expect.any(String) },
    });
    expect(await frameWhere(({ events }) => events)).toEqual({
      id: 4,
      events: [{ cursor: expect.any(String), type: "enter", feature: "square", ...fix("a", 0, 10.5), initial: true }],
    });
    expect(await ask({ id: 5, op: "cancel", target: 4 })).toEqual({ id: 5, result: { cancelled: true } });
    expect(await ask({ id: 6, op: "ping" })).toEqual({ id: 6, result: {} });
    expect(await ask({ id: 7, op: "deleteWatch", name: "w" })).toEqual({ id: 7, result: { deleted: true } });
    expect(await ask({ id: 8, op: "deleteWatch", name: "w" })).toEqual({
      id: 8,
      error: { code: "not_found", message: expect.any(String) },
    });
  });

  test("a cancelled query ends with an error, and a cancel without an id gets no result", async () => {
    const { url, db } = await served();
    await db.ingest("vans", fix("a", 0, 10.5));
    const { ask, frames, socket } = await rawSocket(url);
    const asking = ask({ id: 1, op: "query", query: allFixes, credit: 0 });
    socket.send(JSON.stringify({ op: "cancel", target: 1 }));
    await asking;
    await ask({ id: 2, op: "cancel", target: 1 });
    expect(frames).toEqual([
      { id: 1, error: { code: "cancelled", message: expect.any(String) } },
      { id: 2, result: { cancelled: false } },
    ]);
  });

  test("a reader without credit holds up nobody, and loses nothing", async () => {
    const { url, db, engine } = await served();
    await db.putFeatures("zones", square);
    await db.putWatch("w", { fleet: "vans", layer: "zones" });
    const { ask, frames, socket } = await rawSocket(url);
    await ask({ id: "slow", op: "subscribe", watch: "w", credit: 1 });
    await ask({ id: "fast", op: "subscribe", watch: "w" });
    await db.ingest("vans", many(20_000));
    socket.send(JSON.stringify({ id: "rows", op: "query", query: allFixes, credit: 2 }));
    const got = (id, kind) => frames.flatMap((frame) => (frame.id === id && frame[kind]) || []);
    await eventually(() => expect([got("fast", "events").length, got("rows", "rows").length]).toEqual([20_000, 4096]));
    expect([got("slow", "events").length, engine.feeds.mostLag]).toEqual([1000, 18_000]);
    for (const target of ["slow", "rows"]) socket.send(JSON.stringify({ op: "credit", target, credit: 100 }));
    await eventually(() =>
      expect([got("slow", "events").length, got("rows", "rows").length]).toEqual([20_000, 20_000]),
    );
    expect(got("slow", "events")).toEqual(got("fast", "events"));
  });

  test("a subscriber that stops reading its socket only falls behind", async () => {
    const { url, db, engine } = await served();
    await db.putFeatures("zones", square);
    await db.putWatch("w", { fleet: "vans", layer: "zones" });
    const { ask, socket, frames } = await rawSocket(url);
    await ask({ id: 1, op: "subscribe", watch: "w" });
    socket.pause();
    await db.ingest("vans", many(300_000));
    let heard = 0;
    for await (const _event of db.subscribe("w", { after: "start" })) if (++heard === 300_000) break;
    expect(engine.feeds.mostLag).toBeGreaterThan(150_000);
    socket.resume();
    await eventually(() => expect(frames.reduce((sum, { events = [] }) => sum + events.length, 0)).toBe(300_000));
  });

  test("too many subscriptions, and a large frame before hello, are refused by the limit's name", async () => {
    const { url, db } = await served({ tokens: ["secret"] });
    await db.putWatch("w", { fleet: "vans", layer: "zones" });
    const { socket, frameWhere } = await rawSocket(url, { headers: { authorization: "Bearer secret" } });
    for (let id = 0; id <= limits.subscriptionsPerSocket; id++)
      socket.send(JSON.stringify({ id, op: "subscribe", watch: "w" }));
    expect(await frameWhere(({ error }) => error)).toMatchObject({
      id: 1000,
      error: { code: "busy", message: expect.stringContaining("subscriptionsPerSocket") },
    });
    const stranger = await rawSocket(url);
    stranger.socket.on("error", () => {}).send(" ".repeat(limits.helloBytes * 2));
    expect(String((await once(stranger.socket, "close"))[1])).toContain("helloBytes");
  });
});
