import { once } from "node:events";
import { createServer as createHttpServer, type Server as HttpServer } from "node:http";
import { createServer as createHttpsServer } from "node:https";
import { type AddressInfo, isIPv6 } from "node:net";
import type { Engine } from "../engine/engine.js";
import { badRequest, messageOf, WakelineError } from "../protocol/errors.js";
import { limits } from "../protocol/limits.js";
import { rarely } from "../protocol/logger.js";
import type { Capture } from "../storage/journal.js";
import { Access, type AccessOptions, splitToken } from "./access/access.js";
import type { ServerContext } from "./context.js";
import { httpHandler } from "./http.js";
import { Stack, type StackOptions } from "./stack.js";
import { declineUpgrade, Sockets } from "./upgrade.js";

interface ServerOptions extends Partial<AccessOptions>, StackOptions {
  port: number;
  tls?: { cert: Buffer; key: Buffer };
}

export interface Server {
  url: string;
  readonly engine: Engine;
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
  let stack: Stack | undefined;
  let [reopening, isClosing] = [Promise.resolve(), false];

  async function open(seed?: Capture): Promise<void> {
    stack = await Stack.open(options, seed);
    const counts = { sockets: () => sockets.count, followers: () => context.followers };
    const backend = await stack.start({ nodeToken: token, onSnapshot, ...counts });
    if (!isClosing) context.backend = backend;
  }

  function onSnapshot(capture: Capture): void {
    const old = stack as Stack;
    context.backend = undefined;
    sockets.dropAll();
    reopening = reopening
      .then(() => old.close(capture))
      .then(() => (isClosing ? undefined : open(capture)))
      .catch(old.engine.settings.onFatal);
  }

  async function close(): Promise<void> {
    isClosing = true;
    context.backend = undefined;
    const closed = new Promise((resolve) => http.close(resolve));
    await reopening;
    await stack?.close();
    await sockets.close(GOODBYE_MS);
    http.closeAllConnections();
    await closed;
  }

  const opening = open();
  reopening = opening.catch(() => {});
  await opening.catch((error) => close().then(() => Promise.reject(error)));
  return {
    url,
    get engine() {
      return (stack as Stack).engine;
    },
    close,
  };
}
