import { type IncomingMessage, type Server, STATUS_CODES } from "node:http";
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { type WebSocket, WebSocketServer } from "ws";
import { badRequest, httpStatusOf, toWakelineError, WakelineError } from "../protocol/errors.js";
import { COLUMNS_FLAG, PROGRESS_ID, REPLICA_PATH, SOCKET_PATH } from "../protocol/frames.js";
import { limits } from "../protocol/limits.js";
import { LONGEST_TIMER_MS } from "../protocol/time.js";
import { bearerToken } from "./access/access.js";
import { type Grant, refuseWhole, requireRole } from "./access/grant.js";
import { Connection } from "./connection.js";
import { type Backend, notReady, type ServerContext } from "./context.js";
import { checkTerm } from "./terms.js";

const HELLO_WITHIN_MS = 10_000;
const PING_EVERY_MS = 30_000;

/**
 * Serves a request that offers some other upgrade, as Java's client does with HTTP/2, as a plain one.
 * Node has let go of its connection by now, so it is handed back with the request in front again.
 */
export function declineUpgrade(server: Server, request: IncomingMessage, head: Buffer): void {
  const { method, url, httpVersion, rawHeaders, socket } = request;
  const headers = rawHeaders.flatMap((name, at) =>
    at % 2 === 1 || /^upgrade$/i.test(name) ? [] : `${name}: ${rawHeaders[at + 1]}\r\n`,
  );
  socket.unshift(
    Buffer.concat([Buffer.from(`${method} ${url} HTTP/${httpVersion}\r\n${headers.join("")}\r\n`, "latin1"), head]),
  );
  server.emit("encrypted" in socket ? "secureConnection" : "connection", socket);
}

/** A replica gets everything, sinks' secrets too, so it must be an admin with no lists. */
function replicaDoor({ source }: Backend, grant: Grant): (socket: WebSocket, request: IncomingMessage) => void {
  requireRole(grant, "admin");
  if (grant.scope) refuseWhole();
  if (!source) throw badRequest("a cluster node has no replicas; add nodes instead");
  return (socket, { socket: { remoteAddress, remotePort } }) => {
    const leftMs = Math.min(LONGEST_TIMER_MS, (grant.expiresMs ?? Infinity) - Date.now());
    const expiry = setTimeout(() => socket.terminate(), leftMs);
    socket.on("error", () => {}).on("close", () => clearTimeout(expiry));
    void source.serve(socket, `${remoteAddress}:${remotePort}`);
  };
}

/** Lets WebSockets in, and drops those that never say who they are or have gone silent. */
export class Sockets {
  private readonly context: ServerContext;
  private readonly server = new WebSocketServer({ noServer: true, maxPayload: limits.frameBytes });

  constructor(context: ServerContext) {
    this.context = context;
  }

  get count(): number {
    return this.server.clients.size;
  }

  async upgrade(request: IncomingMessage, stream: Duplex, head: Buffer): Promise<void> {
    stream.on("error", () => {});
    try {
      const path = request.url?.split("?")[0];
      if (path !== SOCKET_PATH && path !== REPLICA_PATH)
        throw new WakelineError("not_found", `the WebSocket is at ${SOCKET_PATH}`);
      this.context.access.checkOrigin(request);
      const grant = await this.context.access.grantOf(bearerToken(request));
      if (!this.context.backend) throw notReady();
      checkTerm(request, this.context.backend.standing());
      const admit = path === REPLICA_PATH ? replicaDoor(this.context.backend, grant) : undefined;
      this.server.handleUpgrade(request, stream, head, (socket) =>
        admit ? admit(socket, request) : this.admit(socket, request, grant),
      );
    } catch (cause) {
      const error = toWakelineError(cause);
      const status = httpStatusOf(error);
      const body = JSON.stringify({ error });
      const headers = `connection: close\r\ncontent-type: application/json\r\ncontent-length: ${Buffer.byteLength(body)}`;
      stream.end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${headers}\r\n\r\n${body}`, () => stream.destroy());
    }
  }

  /** Makes every client connect again. */
  dropAll(): void {
    for (const socket of this.server.clients) socket.terminate();
  }

  /** Says goodbye to every client, after what is already on its way to them. */
  async close(graceMs: number): Promise<void> {
    for (const socket of this.server.clients) socket.close(1001, "the server is stopping");
    const deadline = setTimeout(() => {
      for (const socket of this.server.clients) socket.terminate();
    }, graceMs);
    await new Promise((resolve) => this.server.close(resolve));
    clearTimeout(deadline);
  }

  private admit(socket: WebSocket, request: IncomingMessage, grant: Grant): void {
    const link: Socket = request.socket;
    const flags = new URLSearchParams(request.url?.split("?")[1]);
    const wants = { progress: flags.has(PROGRESS_ID), columns: flags.has(COLUMNS_FLAG) };
    const connection = new Connection(socket, link, this.context, grant, wants);
    const handshakeBytes = link.bytesRead;
    let heardMs = performance.now();
    link.prependListener("data", () => {
      heardMs = performance.now();
      connection.noteBytesReceived();
      // A stranger must not be able to make us hold a frame of the full size.
      if (connection.isStranger && link.bytesRead - handshakeBytes > limits.helloBytes) {
        socket.close(1008, `over the limit helloBytes (${limits.helloBytes}) before hello`);
        link.destroySoon();
      }
    });
    const hello = setTimeout(() => connection.isStranger && socket.terminate(), HELLO_WITHIN_MS);
    const pings = setInterval(
      () => (performance.now() - heardMs > limits.stalledReaderMs ? socket.terminate() : socket.ping()),
      PING_EVERY_MS,
    );
    socket.on("error", () => {});
    socket.on("close", () => {
      clearTimeout(hello);
      clearInterval(pings);
    });
  }
}
