import { once } from "node:events";
import type { Command } from "commander";
import { archiveUrl } from "../../archive/stores.js";
import { socketUrl } from "../../client/addresses.js";
import { defaults } from "../../engine/defaults.js";
import type { ArchiveOptions } from "../../engine/settings.js";
import { badRequest, messageOf } from "../../protocol/errors.js";
import { toDurationMs } from "../../protocol/time.js";
import type { Upstream } from "../../replication/replica.js";
import { splitToken } from "../../server/access/access.js";
import {
  duration,
  list,
  listeningOptions,
  mapStyleOption,
  readNamedFile,
  setting,
  webAddress,
  wholeNumber,
  withExamples,
} from "../flags.js";
import { type JwtFlags, jwtOptionsOf, signingOptions } from "../jwt-flags.js";
import { type KafkaFlags, kafkaOptionsOf, withKafkaFlags } from "../kafka-flags.js";
import { createLogger, logLevels } from "../logger.js";
import { type MqttFlags, mqttOptionsOf, withMqttFlags } from "../mqtt-flags.js";
import { untilInterrupted } from "../terminal.js";

interface ServeFlags extends KafkaFlags, MqttFlags, JwtFlags {
  sinkAllow?: string[];
  replicaOf?: string;
  replicaToken?: string;
  syncReplicas?: number;
  archive?: string;
  archiveEvery?: number;
  restartGrace?: number;
  host: string;
  port: number;
  data?: string;
  ephemeral?: boolean;
  workers?: number;
  retain?: number;
  retainFeatures?: number;
  retainEvents?: number;
  maxEvents?: number;
  maxMemory?: string;
  maxFuture?: number;
  token?: string[];
  tokenFile?: string;
  allowAnonymous?: boolean;
  allowOrigin?: string[];
  tlsCert?: string;
  tlsKey?: string;
  mapStyle?: string;
  logLevel: (typeof logLevels)[number];
}

const DEFAULT_DATA = "./wakeline-data";

export function addServe(program: Command): void {
  const command = program.command("serve").description("run the server");
  const words = (text: string, earlier: string[] = []): string[] => [...earlier, ...text.trim().split(/\s+/)];
  const { host, port, tlsCert } = listeningOptions();
  const options = [
    host,
    port,
    setting("--data <dir>", `the data directory (default: ${DEFAULT_DATA})`),
    setting("--ephemeral", "keep nothing on disk"),
    setting("--workers <n>", "threads for queries (default: one for each core)").argParser(wholeNumber(1, 1024)),
    setting("--retain <duration>", "how long fixes are kept, such as 30d (default: for ever)").argParser(duration),
    setting(
      "--retain-features <duration>",
      "how long a version of a feature is kept after its end (default: for ever)",
    ).argParser(duration),
    setting("--retain-events <duration>", `how long events are kept (default: ${defaults.retainEvents})`).argParser(
      duration,
    ),
    setting("--max-events <n>", `the most events kept for one watch (default: ${defaults.maxEvents})`).argParser(
      wholeNumber(1, 2 ** 40),
    ),
    setting(
      "--max-memory <size>",
      `refuse writes once the data takes this much, such as 8GB (default: ${defaults.memoryPercent}% of memory)`,
    ),
    setting(
      "--max-future <duration>",
      `how far ahead of the clock a fix may be (default: ${defaults.maxFuture})`,
    ).argParser(duration),
    setting(
      "--token <[role:]secret>",
      "a token with the role read, ingest or admin (the default); may be repeated",
    ).argParser(words),
    setting("--token-file <file>", "a file of tokens, one a line"),
    ...signingOptions(),
    setting("--jwks-url <url>", "where the public keys of JWTs are").argParser(webAddress),
    setting(
      "--sink-allow <host,...>",
      "the only hosts of sinks: names, *.domain, host:port or ranges; may be repeated",
    ).argParser(list),
    setting("--replica-of <url>", "keep a copy of that server, which takes no writes until it is promoted"),
    setting("--replica-token <secret>", "an admin token of that server"),
    setting("--sync-replicas <n>", "answer a write only once so many replicas have it on disk (default: 0)").argParser(
      wholeNumber(0, 16),
    ),
    setting("--archive <url>", "write every fix as GeoParquet to a folder, or to s3://bucket/prefix"),
    setting("--archive-every <duration>", `how soon a fix is there (default: ${defaults.archiveEvery})`).argParser(
      duration,
    ),
    setting(
      "--restart-grace <duration>",
      `with --cluster and --archive, how long a stopped node's partitions wait for it (default: ${defaults.restartGrace})`,
    ).argParser(duration),
    setting("--allow-anonymous", "listen beyond loopback without a token"),
    setting("--allow-origin <origin>", "let web pages of this origin in; may be repeated").argParser(list),
    tlsCert,
    setting("--tls-key <file>", "its private key"),
    mapStyleOption(),
    setting("--log-level <level>", "the least that is logged").choices(logLevels).default("info"),
  ];
  for (const option of options) command.addOption(option);
  withExamples(
    withMqttFlags(withKafkaFlags(command)),
    "serve --retain 30d --kafka localhost:9092 --kafka-topic gps=vans",
  ).action(serve);
}

function tokensOf({ token = [], tokenFile }: ServeFlags): string[] {
  if (tokenFile === undefined) return token;
  const lines = readNamedFile("--token-file", tokenFile)
    .toString()
    .split("\n")
    .map((line) => line.trim());
  const tokens = lines.filter((line) => line !== "" && !line.startsWith("#"));
  if (tokens.length === 0) throw badRequest(`--token-file ${tokenFile} holds no token; write one a line`);
  return [...token, ...tokens];
}

function tlsOf({ tlsCert, tlsKey }: ServeFlags): { cert: Buffer; key: Buffer } | undefined {
  if (tlsCert && tlsKey) return { cert: readNamedFile("--tls-cert", tlsCert), key: readNamedFile("--tls-key", tlsKey) };
  if (tlsCert || tlsKey) throw badRequest("--tls-cert and --tls-key go together; give both");
  return undefined;
}

function upstreamOf({ replicaOf: url, replicaToken, syncReplicas, advertise }: ServeFlags): Upstream | undefined {
  if (advertise !== undefined && (url !== undefined || syncReplicas))
    throw badRequest("a cluster has no replicas, since Kafka holds its copies; drop --replica-of and --sync-replicas");
  if (url === undefined) return undefined;
  socketUrl(url);
  return { url, token: replicaToken && splitToken(replicaToken).secret };
}

function archiveOf({ archive, archiveEvery, restartGrace, advertise }: ServeFlags): ArchiveOptions | undefined {
  if (restartGrace !== undefined && (archive === undefined || advertise === undefined))
    throw badRequest("--restart-grace needs --cluster and --archive");
  if (archive === undefined && archiveEvery !== undefined) throw badRequest("--archive-every needs --archive");
  if (archive === undefined) return undefined;
  return { url: archiveUrl(archive), everyMs: archiveEvery ?? toDurationMs(defaults.archiveEvery) };
}

async function serve(flags: ServeFlags, command: Command): Promise<void> {
  const { host, port, ephemeral, workers, retain, retainEvents, maxEvents, maxMemory, maxFuture } = flags;
  if (ephemeral && flags.data && command.getOptionValueSource("data") === command.getOptionValueSource("ephemeral")) {
    throw badRequest("--data and --ephemeral contradict each other; give one");
  }
  // A flag wins over a variable.
  const data = ephemeral && command.getOptionValueSource("data") !== "cli" ? undefined : (flags.data ?? DEFAULT_DATA);
  const stop = untilInterrupted();
  const [logger, { startServer }] = await Promise.all([createLogger(flags.logLevel), import("../../server/server.js")]);
  const onFatal = (error: unknown): never => {
    logger.fatal({ cause: messageOf(error) }, "stopping, since what is on disk can no longer be vouched for");
    process.exit(1);
  };
  const server = await startServer({
    host,
    port,
    engine: {
      data,
      workers,
      retain,
      retainFeatures: flags.retainFeatures,
      retainEvents,
      maxEvents,
      maxMemory,
      maxFuture,
      sinkAllow: flags.sinkAllow,
    },
    tokens: tokensOf(flags),
    jwt: jwtOptionsOf(flags),
    allowAnonymous: flags.allowAnonymous,
    allowOrigins: flags.allowOrigin,
    tls: tlsOf(flags),
    mapStyle: flags.mapStyle,
    kafka: kafkaOptionsOf(flags),
    mqtt: mqttOptionsOf(flags),
    advertise: flags.advertise,
    restartGraceMs: flags.restartGrace,
    replicaOf: upstreamOf(flags),
    logger,
    internals: { onFatal, syncReplicas: flags.syncReplicas ?? 0, archive: archiveOf(flags) },
  });
  logger.info({ url: server.url, data: data ?? "none" }, `listening on ${server.url}`);
  if (!stop.aborted) await once(stop, "abort");
  await server.close();
  logger.info({}, "stopped");
}
