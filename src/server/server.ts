import { once } from "node:events";
import { createServer as createHttpServer, type Server as HttpServer } from "node:http";
import { createServer as createHttpsServer } from "node:https";
import { type AddressInfo, isIPv6 } from "node:net";
import type { ClusterNode } from "../cluster/node.js";
import { allDuties } from "../connectors/duties.js";
import type { KafkaLink } from "../connectors/kafka/link.js";
import type { KafkaOptions } from "../connectors/kafka/options.js";
import type { MqttOptions, MqttSource } from "../connectors/mqtt/source.js";
import { Sinks } from "../connectors/sinks.js";
import { Engine } from "../engine/engine.js";
import { type Service, serviceOf } from "../engine/service.js";
import type { Internals, OpenOptions } from "../engine/settings.js";
import { badRequest, messageOf, WakelineError } from "../protocol/errors.js";
import { limits } from "../protocol/limits.js";
import { type Logger, rarely } from "../protocol/logger.js";
import { Access, type AccessOptions, splitToken } from "./access/access.js";
import type { Backend, ServerContext } from "./context.js";
import { httpHandler } from "./http.js";
import { createMetrics, type MetricSources } from "./metrics/metrics.js";
import { declineUpgrade, Sockets } from "./upgrade.js";

interface ServerOptions extends Partial<AccessOptions> {
  port: number;
  engine: OpenOptions;
  tls?: { cert: Buffer; key: Buffer };
  /** With `advertise` too, the server is a node of a cluster. */
  kafka?: KafkaOptions;
  mqtt?: MqttOptions;
  /** The URL of a MapLibre style for the console. */
  mapStyle?: string;
  logger: Logger;
  internals?: Partial<Internals>;
}

export interface Server {
  url: string;
  engine: Engine;
  /** Finishes and answers the writes under way, stores a snapshot, and stops. */
  close(): Promise<void>;
}

const GOODBYE_MS = 2000;

async function listen(
  { tls, port }: ServerOptions,
  host: string,
  context: ServerContext,
  sockets: Sockets,
): Promise<HttpServer> {
  let server: HttpServer;
  try {
    server = tls ? createHttpsServer(tls, httpHandler(context)) : createHttpServer(httpHandler(context));
  } catch (error) {
    throw badRequest(`--tls-cert and --tls-key are no usable pair of PEM files: ${messageOf(error)}`);
  }
  server.maxConnections = limits.connections;
  server.on(
    "drop",
    rarely(() =>
      context.logger.warn({ limit: limits.connections }, "a connection was dropped at the limit connections"),
    ),
  );
  server.on("upgrade", (request, stream, head) =>
    /^websocket$/i.test(request.headers.upgrade ?? "")
      ? sockets.upgrade(request, stream, head)
      : declineUpgrade(server, request, head),
  );
  await once(server.listen(port, host), "listening").catch((error: NodeJS.ErrnoException) => {
    const cause =
      error.code === "EADDRINUSE" ? "it is in use; stop what uses it, or choose another --port" : error.message;
    throw new WakelineError("unavailable", `cannot listen on ${host}:${port}: ${cause}`);
  });
  return server;
}

function backendOf(service: Service, sources: MetricSources, mapStyle: string | undefined): Backend {
  const { engine, node, kafka, mqtt } = sources;
  const metrics = createMetrics(sources);
  return {
    service,
    async capture() {
      if (node) throw badRequest("a node holds only its share, and Kafka holds all; back up the cluster's topics");
      return engine.capture();
    },
    metrics: () => metrics.scrape(),
    status: () => ({
      memory: { ...engine.memory.byKind(), limit: engine.memory.limitBytes },
      kafka: kafka(),
      mqtt,
      mapStyle,
    }),
    checkReady: () => node?.checkReady(),
  };
}

function nodeToken(tokens: string[], hasJwt: boolean): string | undefined {
  const admin = tokens.map(splitToken).find(({ role }) => role === "admin");
  if ((tokens.length > 0 || hasJwt) && !admin)
    throw badRequest("nodes call each other with an admin token; give all the same one with --token");
  return admin?.secret;
}

/** Listens first, so that /healthz answers during a long recovery. */
export async function startServer(options: ServerOptions): Promise<Server> {
  const {
    host = "127.0.0.1",
    tokens = [],
    allowAnonymous = false,
    allowOrigins = [],
    advertise,
    logger,
    mapStyle,
  } = options;
  const token = advertise === undefined ? undefined : nodeToken(tokens, options.jwt !== undefined);
  const context: ServerContext = {
    followers: 0,
    access: new Access({ host, tokens, allowAnonymous, allowOrigins, advertise, jwt: options.jwt }),
    logger,
    mapStyle,
    backend: undefined,
  };
  const sockets = new Sockets(context);
  const http = await listen(options, host, context, sockets);
  const url = `${options.tls ? "https" : "http"}://${isIPv6(host) ? `[${host}]` : host}:${(http.address() as AddressInfo).port}`;
  let engine: Engine | undefined;
  let kafka: KafkaLink | ClusterNode | undefined;
  let [sinks, mqtt]: [Sinks?, MqttSource?] = [];

  async function close(): Promise<void> {
    context.backend = undefined;
    const closed = new Promise((resolve) => http.close(resolve));
    await Promise.all([sinks?.close(), mqtt?.close()]);
    await kafka?.close();
    await engine?.close();
    await sockets.close(GOODBYE_MS);
    http.closeAllConnections();
    await closed;
  }

  try {
    engine = await Engine.open(options.engine, {
      logger,
      isClusterNode: advertise !== undefined,
      ...options.internals,
    });
    let node: ClusterNode | undefined;
    if (options.kafka && advertise !== undefined) {
      node = new (await import("../cluster/node.js")).ClusterNode(
        { ...options.kafka, advertise, token },
        engine,
        logger,
      );
      kafka = node;
    } else if (options.kafka) {
      kafka = new (await import("../connectors/kafka/link.js")).KafkaLink(options.kafka, engine, logger);
    }
    const [service, duties] = node ? [node.service, node.duties] : [serviceOf(engine), allDuties(engine)];
    sinks = new Sinks(engine, duties);
    if (options.mqtt) {
      mqtt = new (await import("../connectors/mqtt/source.js")).MqttSource(options.mqtt, service, duties, logger);
      engine.ticks.streams.push(() => mqtt?.status.state !== "consuming");
    }
    const counts = { sockets: () => sockets.count, followers: () => context.followers };
    const sources = { engine, node, sinks, mqtt: mqtt?.status, kafka: () => kafka?.status, ...counts };
    context.backend = backendOf(service, sources, mapStyle);
    return { url, engine, close };
  } catch (error) {
    await close();
    throw error;
  }
}
