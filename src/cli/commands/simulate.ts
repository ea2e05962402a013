import { setTimeout as sleep } from "node:timers/promises";
import { type Command, Option } from "commander";
import { Simulator } from "../../ingest/simulator.js";
import { badRequest, WakelineError } from "../../protocol/errors.js";
import type { Fix } from "../../protocol/fixes.js";
import { cellText, csvLine, tableColumns } from "../../server/formats.js";
import { duration, time, wholeNumber, withExamples } from "../flags.js";
import { type BrokerFlags, connectionOf, withBrokerFlags } from "../kafka-flags.js";
import { withDatabase } from "../remote.js";
import { counted, print, say, untilInterrupted } from "../terminal.js";

interface SimulateFlags extends BrokerFlags {
  objects: number;
  seed: number;
  interval: number;
  steps?: number;
  start?: number;
  duration?: number;
  url?: string;
  token?: string;
  fleet: string;
  kafkaTopic?: string;
  format?: "csv" | "ndjson";
}

const FIXES_PER_SEND = 4000;
/** Output is the same for the same seed, so its times cannot come from the clock. */
const STDOUT_START_MS = Date.UTC(2025, 0, 1);
const STDOUT_STEPS = 100;

export function addSimulate(program: Command): void {
  const command = program
    .command("simulate")
    .description("drive a seeded fleet around Texas, to a server (--url), a Kafka topic, or stdout")
    .option("--objects <n>", "how many vehicles", wholeNumber(1, 10_000_000), 100)
    .option("--seed <n>", "the same seed gives the same tracks", wholeNumber(0, 2 ** 32 - 1), 1)
    .option("--interval <duration>", "the time between a vehicle's fixes", duration, 1000)
    .option(
      "--steps <n>",
      "write this many fixes for each vehicle at once, as history (default: live; to stdout, 100)",
      wholeNumber(1, 1e9),
    )
    .option("--start <time>", "the time of the first fixes of that history", time)
    .option("--duration <duration>", "how long to go on live, such as 30s", duration)
    .option("--url <url>", "the server to write to")
    .addOption(new Option("--token <token>", "a token that the server accepts").env("WAKELINE_TOKEN"))
    .option("--fleet <fleet>", "the fleet on that server", "vans")
    .option("--kafka-topic <topic>", "the topic to write to")
    .addOption(new Option("--format <format>", "on stdout (default: csv)").choices(["csv", "ndjson"]));
  withExamples(
    withBrokerFlags(command),
    "simulate --objects 1000 --url localhost:7420",
    "simulate --steps 500 > vans.csv",
  ).action(simulate);
}

async function drive(flags: SimulateFlags, send: (fixes: Fix[]) => Promise<unknown>): Promise<number> {
  const { interval, steps } = flags;
  const simulator = new Simulator(flags.objects, flags.seed);
  const stop = untilInterrupted(flags.duration);
  const startMs = flags.start ?? Date.now() - (steps ?? 0) * interval;
  let step = 0;
  for (; step < (steps ?? Infinity) && !stop.aborted; step++) {
    simulator.advance(interval / 1000);
    const fixes = simulator.fixes(startMs + step * interval);
    for (let at = 0; at < fixes.length; at += FIXES_PER_SEND) await send(fixes.slice(at, at + FIXES_PER_SEND));
    if (steps === undefined)
      await sleep(Math.max(0, startMs + (step + 1) * interval - Date.now()), undefined, { signal: stop }).catch(
        () => {},
      );
  }
  return step * flags.objects;
}

async function driveToKafka(flags: SimulateFlags, topic: string): Promise<number> {
  const { createKafka, createProducer, explain } = await import("../../ingest/kafka/client.js");
  const connection = connectionOf(flags);
  const producer = createProducer(createKafka(connection), { retry: { retries: 6, initialRetryTime: 100 } });
  try {
    await producer.connect();
    return await drive(flags, (fixes) =>
      producer.send({ topic, messages: fixes.map((fix) => ({ key: fix.id, value: JSON.stringify(fix) })) }),
    );
  } catch (error) {
    throw new WakelineError("unavailable", explain(error, connection));
  } finally {
    await producer.disconnect();
  }
}

async function driveToStdout(flags: SimulateFlags): Promise<number> {
  const columns = tableColumns({
    id: "text",
    t: "time",
    lon: "number",
    lat: "number",
    speed: "number",
    heading: "number",
  });
  const isCsv = flags.format !== "ndjson";
  const line = (fix: Fix): string =>
    isCsv ? csvLine(columns.map((column) => cellText(column, { ...fix }))) : `${JSON.stringify(fix)}\n`;
  if (isCsv) await print(csvLine(columns.map(({ heading }) => heading)));
  const steps =
    flags.steps ?? (flags.duration === undefined ? STDOUT_STEPS : Math.ceil(flags.duration / flags.interval));
  return drive({ ...flags, steps, start: flags.start ?? STDOUT_START_MS, duration: undefined }, (fixes) =>
    print(fixes.map(line).join("")),
  );
}

async function simulate(flags: SimulateFlags, command: Command): Promise<void> {
  const { url, token, kafka, kafkaTopic } = flags;
  if (flags.interval < 1) throw badRequest("--interval must be at least a millisecond");
  // The brokers' variable may be there for a server on the same machine, so only the flag asks for a topic.
  const lacksOne = kafkaTopic ? !kafka : command.getOptionValueSource("kafka") === "cli";
  if (!url && lacksOne) throw badRequest("--kafka and --kafka-topic go together; give both");
  const toServer = (address: string): Promise<number> =>
    withDatabase({ url: address, token }, (db) => drive(flags, (fixes) => db.ingest(flags.fleet, fixes)));
  const fixes = await (url ? toServer(url) : kafkaTopic ? driveToKafka(flags, kafkaTopic) : driveToStdout(flags));
  say(`Wrote ${counted(fixes, "fix", "fixes")}.`);
}
