import { setTimeout as sleep } from "node:timers/promises";
import { type Command, Option } from "commander";
import type { QueryRun } from "../../engine/manager.js";
import { badRequest } from "../../protocol/errors.js";
import type { Fix } from "../../protocol/fixes.js";
import { encodeResult } from "../../server/formats/formats.js";
import { Simulator } from "../../simulator/simulator.js";
import { duration, time, wholeNumber, withExamples } from "../flags.js";
import { type BrokerFlags, connectionOf, withBrokerFlags } from "../kafka-flags.js";
import { formatOption, type OutputFormat, printResult } from "../output.js";
import { withDatabase } from "../remote.js";
import { counted, say, untilInterrupted } from "../terminal.js";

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
  format?: OutputFormat;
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
    .addOption(formatOption());
  withExamples(
    withBrokerFlags(command),
    "simulate --objects 1000 --url localhost:7420",
    "simulate --steps 500 > vans.csv",
  ).action(simulate);
}

/** The fleet's fixes: history as fast as it is taken, or else live, at the pace of the clock. */
async function* batchesOf(flags: SimulateFlags): AsyncGenerator<Fix[]> {
  const { interval, steps } = flags;
  const simulator = new Simulator(flags.objects, flags.seed);
  const signal = untilInterrupted(flags.duration);
  const startMs = flags.start ?? Date.now() - (steps ?? 0) * interval;
  for (let step = 0; step < (steps ?? Infinity) && !signal.aborted; step++) {
    simulator.advance(interval / 1000);
    const fixes = simulator.fixes(startMs + step * interval);
    for (let at = 0; at < fixes.length; at += FIXES_PER_SEND) yield fixes.slice(at, at + FIXES_PER_SEND);
    const waitMs = Math.max(0, startMs + (step + 1) * interval - Date.now());
    if (steps === undefined) await sleep(waitMs, undefined, { signal }).catch(() => {});
  }
}

/** Gives the number of fixes sent. */
async function drive(flags: SimulateFlags, send: (fixes: Fix[]) => Promise<unknown>): Promise<number> {
  let sent = 0;
  for await (const fixes of batchesOf(flags)) {
    await send(fixes);
    sent += fixes.length;
  }
  return sent;
}

async function driveToKafka(flags: SimulateFlags, topic: string): Promise<number> {
  const [{ KafkaClient }, { Producer }] = await Promise.all([
    import("../../connectors/kafka/client.js"),
    import("../../connectors/kafka/producer.js"),
  ]);
  const client = new KafkaClient(connectionOf(flags));
  const producer = new Producer(client, { mayCreateTopics: true });
  try {
    // Without a broker it fails here at once, while a send would wait for one.
    await client.refresh();
    return await drive(flags, (fixes) =>
      producer.send(
        topic,
        fixes.map((fix) => ({ key: fix.id, value: JSON.stringify(fix) })),
      ),
    );
  } finally {
    producer.close();
    client.close();
  }
}

async function driveToStdout(flags: SimulateFlags): Promise<number> {
  const steps =
    flags.steps ?? (flags.duration === undefined ? STDOUT_STEPS : Math.ceil(flags.duration / flags.interval));
  const history = { ...flags, steps, start: flags.start ?? STDOUT_START_MS, duration: undefined };
  let rows = 0;
  async function* chunks(): QueryRun["chunks"] {
    for await (const fixes of batchesOf(history)) {
      rows += fixes.length;
      yield { count: fixes.length, row: (i) => fixes[i] };
    }
    return { rows, ms: 0 };
  }
  const run: QueryRun = {
    query: { type: "fixes", fleet: flags.fleet },
    columns: () => ({ id: "text", t: "time", lon: "number", lat: "number", speed: "number", heading: "number" }),
    chunks: chunks(),
  };
  await printResult(flags.format, (format) => encodeResult(run, format));
  return rows;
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
