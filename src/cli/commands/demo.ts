import { setTimeout as sleep } from "node:timers/promises";
import type { Command } from "commander";
import type { Database, Query, WatchInput } from "../../client/index.js";
import { WakelineError } from "../../protocol/errors.js";
import { isoTime } from "../../protocol/time.js";
import type { Server } from "../../server/server.js";
import { Couriers, cityLayers, stormAt } from "../../simulator/couriers.js";
import { duration, mapStyleOption, wholeNumber, withExamples } from "../flags.js";
import { createLogger } from "../logger.js";
import { withDatabase } from "../remote.js";
import { counted, print, printable, say, untilInterrupted } from "../terminal.js";
import { eventLine } from "./watch.js";

interface DemoFlags {
  port?: number;
  objects: number;
  duration?: number;
  mapStyle?: string;
}

const MINUTE_MS = 60_000;
const HISTORY_MS = 60 * MINUTE_MS;
const HISTORY_STEP_MS = 10_000;
const FIXES_PER_LOAD = 400_000;
const QUERIES_EVERY_STEPS = 60;
const OWN_ORDER = [{ left: "@id", right: "courier" }];
const SPEEDING = { speed: { gt: 30 / 3.6 } };
const WATCHES: Record<string, Omit<WatchInput, "fleet">> = {
  deliveries: { layer: "orders", on: OWN_ORDER },
  districts: { layer: "districts" },
  speeding: { layer: "speed-zones", where: SPEEDING },
  silence: { silence: "20s" },
};

export function addDemo(program: Command): void {
  const command = program
    .command("demo")
    .description("run a server with simulated couriers in a city")
    .option("--port <port>", "(default: 7420, or any that is free)", wholeNumber(0, 65_535))
    .option("--objects <n>", "how many vehicles", wholeNumber(1, 100_000), 200)
    .option("--duration <duration>", "stop after this long, such as 30s", duration)
    .addOption(mapStyleOption());
  withExamples(command, "demo --duration 30s").action(demo);
}

function historyQueries(nowMs: number): [question: string, query: Query][] {
  const [vans, lately] = [{ fleet: "vans" }, { from: nowMs - 10 * MINUTE_MS }];
  return [
    [
      "Which orders were reached in the last 10 minutes?",
      { type: "enters", ...vans, layer: "orders", on: OWN_ORDER, ...lately },
    ],
    ["Who sped past the school?", { type: "visits", ...vans, layer: "speed-zones", where: SPEEDING }],
    ["How long were vans in each district?", { type: "visits", ...vans, layer: "districts", groupBy: ["feature"] }],
    ["Who was caught in the storm?", { type: "visits", ...vans, layer: "storms", groupBy: ["id"] }],
    [
      "Which free vans are nearest to the Capitol?",
      { type: "positions", ...vans, near: [-97.7404, 30.2747], k: 3, where: { status: "free" } },
    ],
  ];
}

function readable([field, value]: [string, unknown]): string {
  if (field === "duration") return `${Math.round(Number(value) / MINUTE_MS)} minutes in all`;
  if (typeof value === "object")
    return Object.entries(value ?? {})
      .map(readable)
      .join(", ");
  return `${field} ${["start", "end", "t"].includes(field) ? isoTime(Number(value)).slice(11, 19) : value}`;
}

async function printHistory(db: Database): Promise<void> {
  let text = "";
  for (const [question, query] of historyQueries(Date.now())) {
    const { rows, stats } = await db.query(query);
    text += `\n${question} ${counted(stats.rows, "row")} in ${stats.ms.toFixed(1)} ms\n`;
    for (const row of rows.slice(0, 2)) text += `  ${printable(Object.entries(row).map(readable).join(", "))}\n`;
  }
  await print(`${text}\n`);
}

async function run(db: Database, url: string, flags: DemoFlags): Promise<void> {
  const nowMs = Date.now();
  const couriers = new Couriers(flags.objects, nowMs);
  const step = async (timesMs: number[], seconds: number): Promise<void> => {
    const moments = timesMs.map((timeMs) => couriers.advance(timeMs, seconds));
    const orders = new Map(moments.flatMap((moment) => moment.orders.map((order) => [order.id, order] as const)));
    if (orders.size > 0) await db.putFeatures("orders", [...orders.values()]);
    await db.putFeatures("storms", timesMs.map(stormAt));
    for (const { fixes } of moments) await db.ingest("vans", fixes);
  };
  say(
    `Loading an hour of ${counted(flags.objects, "courier")} in Austin, with their orders, a speed zone and a storm.`,
  );
  for (const [layer, features] of Object.entries(cityLayers())) await db.putFeatures(layer, features);
  for (const [name, watch] of Object.entries(WATCHES)) await db.putWatch(name, { fleet: "vans", ...watch });
  const history = Array.from(
    { length: HISTORY_MS / HISTORY_STEP_MS },
    (_, at) => nowMs - HISTORY_MS + at * HISTORY_STEP_MS,
  );
  while (history.length > 0)
    await step(history.splice(0, Math.ceil(FIXES_PER_LOAD / flags.objects)), HISTORY_STEP_MS / 1000);
  const signal = untilInterrupted(flags.duration);
  const following = Object.keys(WATCHES).map(async (watch) => {
    for await (const event of db.subscribe(watch, { signal })) await print(eventLine(event));
  });
  for (let steps = 0; !signal.aborted; steps++) {
    if (steps % QUERIES_EVERY_STEPS === 0) {
      await printHistory(db);
      await print(`The console is at ${url}/  Live events follow; Ctrl-C stops.\n\n`);
    }
    await step([Date.now()], 1);
    await sleep(1000, undefined, { signal }).catch(() => {});
  }
  await Promise.all(following);
}

async function demo(flags: DemoFlags): Promise<void> {
  const [logger, { startServer }] = await Promise.all([createLogger("warn"), import("../../server/server.js")]);
  const start = (port: number): Promise<Server> =>
    startServer({ port, engine: { retain: "6h" }, logger, mapStyle: flags.mapStyle });
  const server = await start(flags.port ?? 7420).catch((error) => {
    if (flags.port === undefined && error instanceof WakelineError && error.code === "unavailable") return start(0);
    throw error;
  });
  await withDatabase(server, (db) => run(db, server.url, flags)).finally(() => server.close());
}
