import { setImmediate as nextTurn } from "node:timers/promises";
import type { RawData, WebSocket } from "ws";
import * as z from "zod";
import { convertChunks, type QueryRun, rowsOf } from "../engine/manager.js";
import { notInCluster } from "../engine/operations.js";
import type { Service } from "../engine/service.js";
import { isObject } from "../ingest/records.js";
import { readArrays } from "../ingest/tracks.js";
import { badRequest, messageOf, show, toWakelineError, WakelineError } from "../protocol/errors.js";
import { atLimit, limits } from "../protocol/limits.js";
import type { Operation } from "../protocol/operations.js";
import { unpack } from "../protocol/pack.js";
import { strict, suggest, validate } from "../protocol/validate.js";
import { name } from "../protocol/values.js";
import type { EventPage, WatchEvent } from "../protocol/watches.js";
import { operationRoles, type Role, requireRole, unauthorized } from "./access.js";
import { notReady, type Site } from "./site.js";

type RequestId = number | string;

const requestId = z.union([z.number(), z.string()], "use the id of an earlier request");
const frames = z.int().nonnegative();

export const socketSchemas = {
  hello: strict({ token: z.string().optional() }),
  ping: strict({}),
  query: strict({ query: z.unknown(), credit: frames.optional() }),
  subscribe: strict({ watch: name, after: z.string().optional(), credit: frames.optional() }),
  cancel: strict({ target: requestId }),
  credit: strict({ target: requestId, credit: frames }),
};
const binaryIngest = strict({ fleet: name, arrays: z.unknown() });

/** A query or a subscription: a request that is answered by many frames. */
interface Flow {
  stop: AbortController;
  credit: number;
  isSubscription: boolean;
  /** Set while it waits for credit or for the socket to drain. */
  wake: (() => void) | undefined;
}

/** A socket stops being read while its unanswered writes come to this. */
const MOST_UNANSWERED_BYTES = 32 * 2 ** 20;

/** Subscribers that keep up are given the same page, so it is encoded once. */
const encodedEvents = new WeakMap<WatchEvent[], string>();

/** One client's WebSocket. */
export class Connection {
  roles: Role[];
  private readonly socket: WebSocket;
  private readonly site: Site;
  private readonly flows = new Map<RequestId, Flow>();
  private unanswered = 0;
  private unansweredBytes = 0;

  constructor(socket: WebSocket, site: Site, roles: Role[]) {
    this.socket = socket;
    this.site = site;
    this.roles = roles;
    socket.on("message", (data, isBinary) => void this.receive(data, isBinary));
    socket.on("close", () => {
      for (const flow of this.flows.values()) stopFlow(flow);
    });
  }

  private async receive(data: RawData, isBinary: boolean): Promise<void> {
    const { length } = data as Buffer;
    let id: RequestId | null = null;
    this.unanswered++;
    this.unansweredBytes += length;
    try {
      const { id: given, op, ...args } = readFrame(data as Buffer, isBinary);
      if (typeof given === "number" || (typeof given === "string" && given.length <= limits.idBytes)) id = given;
      else if (given !== undefined || (op !== "credit" && op !== "cancel"))
        throw badRequest(`id is ${show(given)}; give each request a number or a short string`);
      const answer = this.dispatch(id as RequestId, op, args, isBinary);
      this.throttle();
      const result = await answer;
      if (result && id !== null) this.send(JSON.stringify({ id, result }));
    } catch (cause) {
      this.sendError(id, cause);
    } finally {
      this.unanswered--;
      this.unansweredBytes -= length;
      this.throttle();
    }
  }

  /** Does not await before a write is queued, so a socket's writes are applied in the order sent. */
  private dispatch(
    id: RequestId,
    op: unknown,
    args: Record<string, unknown>,
    isBinary: boolean,
  ): Promise<object> | object | undefined {
    if (op === "hello") return this.hello(validate(socketSchemas.hello, args, op).token);
    if (op === "ping") return {};
    if (this.roles.length === 0) throw unauthorized();
    if (op === "cancel")
      return { cancelled: stopFlow(this.flows.get(validate(socketSchemas.cancel, args, op).target)) };
    if (op === "credit") return this.addCredit(validate(socketSchemas.credit, args, op));

    const service = this.site.backend?.service;
    if (!service) throw notReady();
    if (op === "node" || (op === "query" && "part" in args)) return this.answerNode(id, op, args, service);
    if (op === "query" || op === "subscribe") return this.beginFlow(id, op, args, service);
    if (typeof op !== "string" || !Object.hasOwn(operationRoles, op)) {
      const known = [...Object.keys(operationRoles), ...Object.keys(socketSchemas)];
      throw badRequest(`op ${show(op)} is unknown; ${suggest(typeof op === "string" ? op : "", known)}`);
    }
    requireRole(this.roles, operationRoles[op as Operation]);
    if (!isBinary) return service.perform(op as Operation, args);
    if (op !== "ingest") throw badRequest(`op ${show(op)} came in a binary frame; send it as JSON text`);
    const { fleet, arrays } = validate(binaryIngest, args, op);
    return service.write(fleet, readArrays(arrays, service.timeRules()));
  }

  /** A node is trusted to send well-formed columns, so it must be an admin. */
  private answerNode(
    id: RequestId,
    op: "node" | "query",
    args: Record<string, unknown>,
    service: Service,
  ): Promise<object> | undefined {
    if (!service.answerNode) throw notInCluster();
    requireRole(this.roles, "admin");
    const { part, ...rest } = args;
    return op === "node" ? service.answerNode(args) : this.beginFlow(id, op, rest, service, part);
  }

  private hello(token: string | undefined): object {
    if (token !== undefined) this.roles = this.site.access.rolesOf(token);
    if (this.roles.length > 0) return { roles: this.roles, binary: true };
    // One guess for each connection. The delay lets the answer go first.
    setImmediate(() => this.socket.close(1008, "unauthorized"));
    throw unauthorized();
  }

  private addCredit({ target, credit }: { target: RequestId; credit: number }): object {
    const flow = this.flows.get(target);
    if (flow) flow.credit += credit;
    flow?.wake?.();
    return {};
  }

  private beginFlow(
    id: RequestId,
    op: "query" | "subscribe",
    args: unknown,
    service: Service,
    part?: unknown,
  ): undefined {
    requireRole(this.roles, "read");
    if (this.flows.has(id))
      throw new WakelineError("conflict", `the id ${show(id)} is in use by an open request; choose another`);
    const request =
      op === "query" ? validate(socketSchemas.query, args, op) : validate(socketSchemas.subscribe, args, op);
    const flow: Flow = {
      stop: new AbortController(),
      credit: request.credit ?? Infinity,
      isSubscription: "watch" in request,
      wake: undefined,
    };
    if (
      flow.isSubscription &&
      [...this.flows.values()].filter((other) => other.isSubscription).length >= limits.subscriptionsPerSocket
    ) {
      throw atLimit("subscriptionsPerSocket");
    }
    const { signal } = flow.stop;
    const sending =
      "watch" in request
        ? this.sendEvents(id, flow, service.subscribe(request.watch, request.after, signal))
        : this.sendRows(id, flow, () => service.query(request.query, signal, { part }));
    this.flows.set(id, flow);
    sending.catch((cause) => this.sendError(id, cause)).finally(() => this.flows.delete(id));
  }

  private async sendRows(id: RequestId, flow: Flow, start: () => QueryRun): Promise<void> {
    const pages = convertChunks(start(), rowsOf);
    let page = await pages.next();
    for (; !page.done; page = await pages.next()) {
      const stalled = setTimeout(() => stopFlow(flow), limits.stalledReaderMs);
      const isWanted = await this.turn(flow).finally(() => clearTimeout(stalled));
      if (!isWanted)
        await pages.throw(new WakelineError("cancelled", "the query was cancelled, or its rows were not read"));
      this.send(JSON.stringify({ id, rows: page.value }));
      // A fast reader would otherwise keep the event loop from everything else.
      await nextTurn();
    }
    this.send(JSON.stringify({ id, result: { stats: page.value } }));
  }

  private async sendEvents(id: RequestId, flow: Flow, pages: AsyncGenerator<EventPage, void>): Promise<void> {
    this.send(JSON.stringify({ id, result: { cursor: (await pages.next()).value?.cursor } }));
    for await (const { events } of pages) {
      // The subscriber reads on from its cursor when the socket drains, so waiting loses nothing.
      if (!(await this.turn(flow))) return;
      if (!encodedEvents.has(events)) encodedEvents.set(events, JSON.stringify(events));
      this.send(`{"id":${JSON.stringify(id)},"events":${encodedEvents.get(events)}}`);
      await nextTurn();
    }
  }

  /** Waits until a flow may send a frame, and says whether it is still wanted. */
  private async turn(flow: Flow): Promise<boolean> {
    while (!flow.stop.signal.aborted && (flow.credit <= 0 || this.socket.bufferedAmount > limits.socketBufferBytes)) {
      await new Promise<void>((resolve) => {
        flow.wake = resolve;
      });
    }
    flow.credit--;
    return !flow.stop.signal.aborted;
  }

  private sendError(id: RequestId | null, cause: unknown): void {
    const error = toWakelineError(cause);
    if (error.code === "internal") this.site.logger.error({ err: cause }, "a request failed");
    this.send(JSON.stringify({ id, error }));
  }

  private send(frame: string): void {
    this.socket.send(frame, this.onSent);
  }

  private readonly onSent = (): void => {
    this.throttle();
    if (this.socket.bufferedAmount <= limits.socketBufferBytes) for (const flow of this.flows.values()) flow.wake?.();
  };

  /** Stops reading from a client that sends faster than we write, or faster than it reads our answers. */
  private throttle(): void {
    const { socket } = this;
    const isSwamped =
      this.unanswered >= limits.requestsPerSocket ||
      this.unansweredBytes > MOST_UNANSWERED_BYTES ||
      socket.bufferedAmount > MOST_UNANSWERED_BYTES;
    if (isSwamped && !socket.isPaused) socket.pause();
    else if (!isSwamped && socket.isPaused) socket.resume();
  }
}

function stopFlow(flow: Flow | undefined): boolean {
  flow?.stop.abort();
  flow?.wake?.();
  return flow !== undefined;
}

function readFrame(data: Buffer, isBinary: boolean): Record<string, unknown> {
  let frame: unknown;
  try {
    frame = isBinary ? unpack(data) : JSON.parse(data.toString());
  } catch (error) {
    throw badRequest(
      `the frame is not ${isBinary ? "packed columns; send JSON as a text frame" : "JSON"}: ${messageOf(error).slice(0, 200)}`,
    );
  }
  if (!isObject(frame))
    throw badRequest(`the frame is ${show(frame)}; send an object such as {"id": 1, "op": "query", "query": {…}}`);
  return frame;
}
