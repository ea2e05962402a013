import { createRequire } from "node:module";
import { setTimeout as sleep } from "node:timers/promises";
import { featureCollection, point } from "@turf/helpers";
import type { Command } from "commander";
import type { FeatureCollection } from "geojson";
import { feature } from "topojson-client";
import type { Database, Fix, Query } from "../../client/index.js";
import { WakelineError } from "../../protocol/errors.js";
import { isoTime } from "../../protocol/time.js";
import type { Server } from "../../server/server.js";
import { Simulator } from "../../simulator/simulator.js";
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
const QUERIES_EVERY_STEPS = 60;
const TEXAS = "48";

export function addDemo(program: Command): void {
  const command = program
    .command("demo")
    .description("run a server with a simulated fleet on the counties of Texas")
    .option("--port <port>", "(default: 7420, or any that is free)", wholeNumber(0, 65_535))
    .option("--objects <n>", "how many vehicles", wholeNumber(1, 100_000), 2000)
    .option("--duration <duration>", "stop after this long, such as 30s", duration)
    .addOption(mapStyleOption());
  withExamples(command, "demo --duration 30s").action(demo);
}

export function texasCounties(): FeatureCollection {
  const atlas = createRequire(import.meta.url)("us-atlas/counties-10m.json");
  const { features } = feature(atlas, atlas.objects.counties) as unknown as FeatureCollection;
  return featureCollection(
    features
      .filter(({ id }) => String(id).startsWith(TEXAS))
      .map((county) => ({ ...county, id: county.properties?.name })),
  );
}

/** A storm that circles between San Antonio, Austin and Houston, and breathes as it goes. */
function stormAt(timeMs: number): ReturnType<typeof point> {
  const angle = (timeMs / (40 * MINUTE_MS)) * 2 * Math.PI;
  const properties = { validFrom: timeMs, radius: Math.round(45_000 + 12_000 * Math.sin(3 * angle)) };
  return point([-96.9 + 1.4 * Math.cos(angle), 29.85 + 0.4 * Math.sin(angle)], properties, { id: "storm" });
}

function historyQueries(nowMs: number): [question: string, query: Query][] {
  const counties = { fleet: "vans", layer: "counties" };
  return [
    ["Who entered which county in the last 10 minutes?", { type: "enters", ...counties, from: nowMs - 10 * MINUTE_MS }],
    [
      "Who drove through Travis County?",
      { type: "crosses", ...counties, features: ["Travis"], interpolation: "linear" },
    ],
    ["How long were vans in each county?", { type: "visits", ...counties, groupBy: ["feature"] }],
    ["Who was caught in the storm?", { type: "visits", fleet: "vans", layer: "storms", groupBy: ["id"] }],
    [
      "Who has been within 2 km of the Capitol?",
      { type: "objects", fleet: "vans", area: { center: [-97.7404, 30.2747], radius: 2000 } },
    ],
  ];
}

function readable([field, value]: [string, unknown]): string {
  if (field === "duration") return `${Math.round(Number(value) / MINUTE_MS)} minutes in all`;
  return `${field} ${field === "start" || field === "end" ? isoTime(Number(value)).slice(11, 19) : value}`;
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

/** Every third van is free, by turns, so that there is a prop to filter on. */
function withStatus(fixes: Fix[]): Fix[] {
  return fixes.map((fix, i) => ({
    ...fix,
    props: { status: (i + Math.floor(fix.t / (15 * MINUTE_MS))) % 3 === 0 ? "free" : "busy" },
  }));
}

async function run(db: Database, url: string, flags: DemoFlags): Promise<void> {
  const simulator = new Simulator(flags.objects, 1);
  const nowMs = Date.now();
  const history = Array.from(
    { length: HISTORY_MS / HISTORY_STEP_MS },
    (_, step) => nowMs - HISTORY_MS + step * HISTORY_STEP_MS,
  );
  say(
    `Loading the counties of Texas, a storm, and an hour of ${counted(flags.objects, "van")} (${counted(flags.objects * history.length, "fix", "fixes")}).`,
  );
  await db.putFeatures("counties", texasCounties());
  await db.putFeatures("storms", featureCollection(history.map(stormAt)));
  await db.putWatch("counties", { fleet: "vans", layer: "counties" });
  await db.putWatch("storms", { fleet: "vans", layer: "storms" });
  for (const timeMs of history) {
    simulator.advance(HISTORY_STEP_MS / 1000);
    await db.ingest("vans", withStatus(simulator.fixes(timeMs)));
  }
  const signal = untilInterrupted(flags.duration);
  const following = ["counties", "storms"].map(async (watch) => {
    for await (const event of db.subscribe(watch, { signal })) await print(eventLine(event));
  });
  for (let step = 0; !signal.aborted; step++) {
    if (step % QUERIES_EVERY_STEPS === 0) {
      await printHistory(db);
      await print(`The console is at ${url}/  Live events follow; Ctrl-C stops.\n\n`);
    }
    if (step % 10 === 0) await db.putFeatures("storms", stormAt(Date.now()));
    simulator.advance(1);
    await db.ingest("vans", withStatus(simulator.fixes(Date.now())));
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
