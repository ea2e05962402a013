// Real Apache Kafka in KRaft mode, on loopback: one broker, or several that replicate.
import { execFile, spawn, spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { kafkaClassPath } from "./jars.js";

/** Kafka 4 needs Java 17. */
export function hasJava() {
  const { stderr } = spawnSync("java", ["-version"], { encoding: "utf8" });
  return Number(/version "(\d+)/.exec(stderr ?? "")?.[1]) >= 17;
}

function isListening(port) {
  return new Promise((resolve) => {
    const socket = connect(port, "127.0.0.1", () => resolve(socket.destroy() && true)).on("error", () =>
      resolve(false),
    );
  });
}

/** A port below the range that the system hands out by itself, so that it stays free across a restart. */
export async function freePort() {
  for (;;) {
    const port = 12_000 + Math.floor(Math.random() * 18_000);
    const server = createServer().listen(port, "127.0.0.1");
    if (await once(server, "listening").catch(() => false))
      return new Promise((resolve) => server.close(() => resolve(port)));
  }
}

function baseSettings(port, controllerPort, directory, listeners) {
  const all = [`PLAINTEXT://127.0.0.1:${port}`, ...listeners];
  return {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.quorum.voters": `1@127.0.0.1:${controllerPort}`,
    "controller.listener.names": "CONTROLLER",
    listeners: [...all, `CONTROLLER://127.0.0.1:${controllerPort}`].join(","),
    "advertised.listeners": all.join(","),
    "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL",
    "log.dirs": join(directory, "data").replaceAll("\\", "/"),
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "group.initial.rebalance.delay.ms": 0,
    "log.cleaner.backoff.ms": 500,
    "log.cleaner.dedupe.buffer.size": 8_000_000,
    "broker.session.timeout.ms": 4000,
    "broker.heartbeat.interval.ms": 500,
  };
}

const newClusterId = () => randomBytes(16).toString("base64url").replace(/^-/, "A");

/** Starts a broker with an empty data directory, which `stop` removes. */
export async function startBroker({
  port: wantedPort,
  controllerPort,
  clusterId = newClusterId(),
  listeners = [],
  settings = {},
  formatArguments = [],
} = {}) {
  const [classPath, directory] = await Promise.all([kafkaClassPath(), mkdtemp(join(tmpdir(), "wakeline-kafka-"))]);
  const port = wantedPort ?? (await freePort());
  if (await isListening(port)) throw new Error(`port ${port} is in use`);
  const file = join(directory, "server.properties");
  const all = { ...baseSettings(port, controllerPort ?? (await freePort()), directory, listeners), ...settings };
  await writeFile(
    file,
    Object.entries(all).map(([key, value]) => `${key}=${value}\n`),
  );
  const java = (main, ...rest) => [
    "-Xmx768m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-cp",
    classPath,
    main,
    ...rest,
  ];
  await promisify(execFile)(
    "java",
    java("kafka.tools.StorageTool", "format", "-t", clusterId, "-c", file, ...formatArguments),
  );

  let child;
  const killAtExit = () => child?.kill("SIGKILL");
  process.on("exit", killAtExit);
  const broker = {
    address: `127.0.0.1:${port}`,
    /** The arguments for `java` that run one of Kafka's own tools. */
    java,
    async start() {
      let output = "";
      child = spawn("java", java("kafka.Kafka", file), { stdio: ["ignore", "ignore", "pipe"] });
      child.stderr.on("data", (text) => {
        output = (output + text).slice(-4000);
      });
      while (!(await isListening(port))) {
        if (child.exitCode !== null) throw new Error(`Kafka did not start:\n${output}`);
        await sleep(100);
      }
    },
    async kill(signal = "SIGKILL") {
      if (child.exitCode === null && child.signalCode === null) await once(child.kill(signal) && child, "exit");
    },
    pause: () => child.kill("SIGSTOP"),
    resume: () => child.kill("SIGCONT"),
    async stop() {
      await broker.kill();
      process.off("exit", killAtExit);
      await rm(directory, { recursive: true, force: true });
    },
  };
  await broker.start();
  return broker;
}

/** Brokers on consecutive ports from `port`, or on any. Three replicas are the default, of which two must have a write. */
export async function startBrokers({ count, port, settings } = {}) {
  const ports = new Set();
  while (ports.size < 2 * count) ports.add(await freePort());
  const [controllerPorts, clusterId, replicas] = [[...ports].slice(count), newClusterId(), Math.min(3, count)];
  const shared = {
    "controller.quorum.voters": controllerPorts.map((at, i) => `${i + 1}@127.0.0.1:${at}`).join(","),
    "default.replication.factor": replicas,
    "offsets.topic.replication.factor": replicas,
    "transaction.state.log.replication.factor": replicas,
    "min.insync.replicas": Math.max(1, replicas - 1),
    "transaction.state.log.min.isr": Math.max(1, replicas - 1),
    "offsets.topic.num.partitions": count,
    "transaction.state.log.num.partitions": count,
    ...settings,
  };
  await kafkaClassPath();
  const brokers = await Promise.all(
    controllerPorts.map((controllerPort, i) =>
      startBroker({
        port: port ? port + i : [...ports][i],
        controllerPort,
        clusterId,
        settings: { ...shared, "node.id": i + 1 },
      }),
    ),
  );
  return {
    brokers,
    address: brokers.map(({ address }) => address).join(","),
    stop: () => Promise.all(brokers.map((broker) => broker.stop())),
  };
}
