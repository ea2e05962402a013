import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, vi } from "vitest";
import { WebSocket } from "ws";
import { freePort } from "../../scripts/kafka/broker.js";
import { connect } from "../../src/client/index.js";
import { EmbeddedDatabase } from "../../src/engine/embedded.js";
import { Engine } from "../../src/engine/engine.js";
import { startServer } from "../../src/server/server.js";
import { root } from "./needs.js";

export const T0 = Date.UTC(2026, 0, 1);

export const box = (id, west, south, east, north, properties = {}) => ({
  type: "Feature",
  id,
  properties,
  geometry: {
    type: "Polygon",
    coordinates: [
      [
        [west, south],
        [east, south],
        [east, north],
        [west, north],
        [west, south],
      ],
    ],
  },
});
export const feature = (id, type, coordinates, properties = {}) => ({
  type: "Feature",
  id,
  properties,
  geometry: { type, coordinates },
});
export const collection = (features) => ({ type: "FeatureCollection", features });

/** A fix some seconds after T0. With the fence `square`, lon 10.5 is inside and 9.5 outside. */
export const fix = (id, seconds, lon, lat = 50.5, more = {}) => ({ id, t: T0 + seconds * 1000, lon, lat, ...more });
export const square = box("square", 10, 50, 11, 51);

export function temporaryDirectory() {
  const directory = mkdtempSync(join(tmpdir(), "wakeline-test-"));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

export function temporaryFile(name, content) {
  const path = join(temporaryDirectory(), name);
  writeFileSync(path, content);
  return path;
}

export function recordingLogger() {
  const lines = [];
  const at = (level) => (fields, message) => lines.push({ level, ...fields, message });
  return { lines, info: at("info"), warn: at("warn"), error: at("error") };
}

/** An engine in this process, closed when the test ends. */
export async function embedded(options = {}, internals = {}) {
  const engine = await Engine.open({ workers: 1, ...options }, internals);
  onTestFinished(() => engine.close());
  return { engine, db: new EmbeddedDatabase(engine) };
}

export async function client(url, options) {
  const db = await connect(url, options);
  onTestFinished(() => db.close());
  return db;
}

/** A real server in this process, with a client and a way to make HTTP requests. */
export async function served(options = {}) {
  const logger = recordingLogger();
  const server = await startServer({ port: 0, logger, ...options, engine: { workers: 1, ...options.engine } });
  onTestFinished(() => server.close());
  const token = options.tokens?.[0];
  const http = async (method, path, body, headers = {}) => {
    const isRaw = body === undefined || typeof body === "string" || body instanceof Uint8Array;
    const response = await fetch(server.url + path, { method, headers, body: isRaw ? body : JSON.stringify(body) });
    const bytes = Buffer.from(await response.arrayBuffer());
    const isJson = /[/+]json/.test(response.headers.get("content-type") ?? "");
    return {
      status: response.status,
      headers: response.headers,
      bytes,
      body: isJson ? JSON.parse(bytes.toString()) : bytes.toString(),
    };
  };
  return {
    server,
    logger,
    http,
    url: server.url,
    engine: server.engine,
    db: options.tls ? undefined : await client(server.url, { token }),
  };
}

/** A bare WebSocket that keeps every frame it gets. */
export async function rawSocket(url, options, search = "") {
  const socket = new WebSocket(`${url.replace("http", "ws")}/v1/ws${search}`, options);
  const frames = [];
  socket.on("message", (data) => frames.push(JSON.parse(data.toString())));
  await once(socket, "open");
  onTestFinished(() => socket.terminate());
  const frameWhere = (matches) => eventually(() => frames.find(matches) ?? expect.fail("no such frame yet"));
  const ask = (frame) => {
    socket.send(JSON.stringify(frame));
    return frameWhere(({ id, result, error }) => id === frame.id && (result || error));
  };
  return { socket, frames, frameWhere, ask };
}

export const eventually = (check, timeout = 60_000) => vi.waitFor(check, { timeout, interval: 20 });

export async function take(events, count) {
  const taken = [];
  for await (const event of events) if (taken.push(event) === count) break;
  return taken;
}

export async function allEvents(db, watch) {
  const events = [];
  for (let page = await db.getEvents(watch, { limit: 100_000 }); page.events.length > 0; ) {
    for (const event of page.events) events.push(event);
    page = await db.getEvents(watch, { after: page.cursor, limit: 100_000 });
  }
  return events;
}

export const withoutCursors = (events) => events.map(({ cursor, ...event }) => event);

export function spawnCommand(args, { env, cwd, input, launcher = [] } = {}) {
  const [program, ...rest] = [...launcher, process.execPath, join(root, "dist/cli/main.js"), ...args];
  const child = spawn(program, rest, { env: { ...process.env, ...env }, cwd });
  const chunks = [];
  const run = { child, stderr: "", stdout: () => Buffer.concat(chunks) };
  child.stdout.on("data", (chunk) => chunks.push(chunk));
  child.stderr.on("data", (text) => {
    run.stderr += text;
  });
  child.stdin.on("error", () => {}).end(input);
  run.exited = once(child, "close").then(([code]) => code);
  run.kill = (signal = "SIGKILL") => {
    child.kill(signal);
    return run.exited;
  };
  onTestFinished(() => run.kill());
  return run;
}

/** Runs the built command to its end. */
export async function wakeline(args, options) {
  const run = spawnCommand(args, options);
  return { code: await run.exited, stdout: run.stdout().toString(), bytes: run.stdout(), stderr: run.stderr };
}

/** `wakeline serve` as a process of its own, once it is ready. */
export async function serveProcess(args, { port: wanted, ...options } = {}) {
  const port = wanted ?? (await freePort());
  const run = spawnCommand(["serve", "--port", String(port), "--workers", "1", ...args], options);
  const ended = run.exited.then(() => Promise.reject(new Error(`the server ended: ${run.stderr}`)));
  ended.catch(() => {});
  await Promise.race([ended, eventually(() => expect(run.stderr).toContain("listening on"))]);
  const url = `http://127.0.0.1:${port}`;
  return Object.assign(run, { port, url, status: async () => (await fetch(`${url}/v1/status`)).json() });
}
