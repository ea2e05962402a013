import type { Writable } from "node:stream";
import type { RawData, WebSocket } from "ws";
import * as z from "zod";
import { notInCluster } from "../engine/operations.js";
import type { Service } from "../engine/service.js";
import { ensureHeapToParse } from "../ingest/files/json-cost.js";
import { isObject } from "../ingest/leaves.js";
import { readArrays } from "../ingest/writes.js";
import { operationRules } from "../protocol/access.js";
import { badRequest, messageOf, STOPPING, show, toWakelineError, WakelineError } from "../protocol/errors.js";
import { PROGRESS_ID, type RequestId } from "../protocol/frames.js";
import { atLimit, limits } from "../protocol/limits.js";
import { type Operation, socketSchemas } from "../protocol/operations.js";
import { unpack } from "../protocol/pack.js";
import { suggest } from "../protocol/suggest.js";
import { LONGEST_TIMER_MS } from "../protocol/time.js";
import { strict, validate } from "../protocol/validate.js";
import { name } from "../protocol/values.js";
import { type Grant, NO_GRANT, refuseWhole, requireRole, unauthorized } from "./access/grant.js";
import { guarded } from "./access/guard.js";
import { notReady, type ServerContext } from "./context.js";
import { Flow, type Outlet } from "./flow.js";
import { jsonOf, skimId } from "./skim-id.js";

const binaryIngest = strict({ fleet: name, arrays: z.unknown(), props: z.unknown().optional() });

const PROGRESS_EVERY_MS = 50;
const ANNOUNCED_LENGTH = 1 << 15;

/** One client's WebSocket. */
export class Connection implements Outlet {
  readonly wantsColumns: boolean;
  private grant = NO_GRANT;
  private expiry: NodeJS.Timeout | undefined;
  private hasSaidHello = false;
  /** While a token is being verified: the frames that came after it. */
  private held: [data: RawData, isBinary: boolean][] | undefined;
  private readonly socket: WebSocket;
  private readonly context: ServerContext;
  private readonly flows = new Map<RequestId, Flow>();
  private readonly wantsProgress: boolean;
  private readonly stream: Writable;
  private wasFull = false;
  private lastSentMs = 0;
  private unanswered = 0;
  private unansweredBytes = 0;

  constructor(
    socket: WebSocket,
    stream: Writable,
    context: ServerContext,
    grant: Grant,
    wants: Record<"progress" | "columns", boolean>,
  ) {
    this.wantsProgress = wants.progress;
    this.wantsColumns = wants.columns;
    this.socket = socket;
    this.stream = stream;
    this.context = context;
    this.setGrant(grant);
    socket.on("message", (data, isBinary) => this.take(data, isBinary));
    socket.on("close", () => this.setGrant(NO_GRANT));
  }

  get isStranger(): boolean {
    return this.grant.roles.length === 0;
  }

  private take(data: RawData, isBinary: boolean): void {
    if (this.held) this.held.push([data, isBinary]);
    else void this.receive(data, isBinary);
  }

  /** Nothing that the last grant allowed goes on. */
  private setGrant(grant: Grant): void {
    for (const flow of this.flows.values()) flow.stop();
    this.grant = grant;
    this.watchExpiry();
  }

  private watchExpiry(): void {
    const leftMs = (this.grant.expiresMs ?? Infinity) - Date.now();
    clearTimeout(this.expiry);
    if (leftMs === Infinity || this.socket.readyState === this.socket.CLOSED) return;
    if (leftMs > 0) this.expiry = setTimeout(() => this.watchExpiry(), Math.min(leftMs, LONGEST_TIMER_MS));
    else {
      // Closed first, so that a client sees a lost link and asks again, rather than cancelled requests.
      this.socket.close(1008, "the token has expired");
      this.setGrant({ ...NO_GRANT, problem: "the token has expired" });
    }
  }

  private async receive(data: RawData, isBinary: boolean): Promise<void> {
    const { length } = data as Buffer;
    let id: RequestId | null = null;
    let isParsed = false;
    this.unanswered++;
    this.unansweredBytes += length;
    try {
      ensureHeapToParse(jsonOf(data as Buffer, isBinary));
      isParsed = true;
      const { id: given, op, ...args } = readFrame(data as Buffer, isBinary);
      if (typeof given === "number" || (typeof given === "string" && given.length <= limits.idBytes)) id = given;
      else if (given !== undefined || (op !== "credit" && op !== "cancel"))
        throw badRequest(`id is ${show(given)}; give each request a number or a short string`);
      const answer = this.dispatch(id as RequestId, op, args, isBinary);
      this.throttle();
      const result = await answer;
      if (result && id !== null) this.send(JSON.stringify({ id, result }));
    } catch (cause) {
      this.sendError(isParsed ? id : skimId(data as Buffer, isBinary), cause);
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
    if (this.isStranger) throw unauthorized(this.grant);
    if (op === "cancel") return this.cancel(validate(socketSchemas.cancel, args, op).target);
    if (op === "credit") return this.addCredit(validate(socketSchemas.credit, args, op));

    if (!this.context.backend) throw notReady();
    const { service } = guarded(this.context.backend, this.grant);
    if (op === "node" || ((op === "query" || op === "follow") && "part" in args))
      return this.answerNode(id, op, args, service);
    if (op === "query" || op === "subscribe" || op === "follow") return this.beginFlow(id, op, args, service);
    if (typeof op !== "string" || !Object.hasOwn(operationRules, op)) {
      const known = [...Object.keys(operationRules), ...Object.keys(socketSchemas)];
      throw badRequest(`op ${show(op)} is unknown; ${suggest(typeof op === "string" ? op : "", known)}`);
    }
    requireRole(this.grant, operationRules[op as Operation].role);
    if (!isBinary) return service.perform(op as Operation, args);
    if (op !== "ingest") throw badRequest(`op ${show(op)} came in a binary frame; send it as JSON text`);
    const { fleet, arrays, props } = validate(binaryIngest, args, op);
    return service.write(fleet, readArrays(arrays, service.timeRules(fleet), props));
  }

  /** A node is trusted to send well-formed columns, so it must be an admin with no lists. */
  private answerNode(
    id: RequestId,
    op: "node" | "query" | "follow",
    args: Record<string, unknown>,
    service: Service,
  ): Promise<object> | undefined {
    if (this.grant.scope) refuseWhole();
    if (!service.answerNode) throw notInCluster();
    requireRole(this.grant, "admin");
    const { part, ...rest } = args;
    return op === "node" ? service.answerNode(args) : this.beginFlow(id, op, rest, service, part);
  }

  private hello(token: string | undefined): object | Promise<object> {
    const grant = token === undefined ? this.grant : this.context.access.grantOf(token);
    if (token !== undefined || this.hasSaidHello) this.endFlows();
    this.hasSaidHello = true;
    if (!(grant instanceof Promise)) return this.admit(grant);
    this.held = [];
    const release = (): void => {
      const { held = [] } = this;
      this.held = undefined;
      for (const frame of held) this.take(...frame);
      this.throttle();
    };
    // The frames that waited are taken up after the answer to this one has gone.
    return grant
      .then(
        (verified) => this.admit(verified),
        (error) => this.admit(NO_GRANT, error),
      )
      .finally(() => setImmediate(release));
  }

  private admit(grant: Grant, failure?: unknown): object {
    // Nothing would ever stop what began on a socket that closed while its token was verified.
    const isClosed = this.socket.readyState === this.socket.CLOSED;
    if (grant !== this.grant && !isClosed) this.setGrant(grant);
    const replication = this.context.backend?.standing();
    const features = { binary: true, ...(this.wantsColumns && { columns: true }) };
    const cluster = this.context.backend?.service.answerNode && true;
    if (!this.isStranger) return { roles: grant.roles, ...features, replication, cluster };
    // One guess for each connection. The delay lets the answer go first.
    setImmediate(() => this.socket.close(1008, "unauthorized"));
    throw failure ?? unauthorized(this.grant);
  }

  /** A query says by itself that it was stopped. */
  private endFlows(): void {
    for (const flow of this.flows.values()) {
      if (flow.op !== "query" && !flow.isStopped)
        this.sendError(
          flow.id,
          new WakelineError("cancelled", "the request was ended by another hello; make it again"),
        );
      flow.stop();
    }
  }

  private cancel(target: RequestId): object {
    const flow = this.flows.get(target);
    flow?.stop();
    return { cancelled: flow !== undefined };
  }

  private addCredit({ target, credit }: { target: RequestId; credit: number }): object {
    this.flows.get(target)?.addCredit(credit);
    return {};
  }

  private beginFlow(id: RequestId, op: Flow["op"], args: unknown, service: Service, part?: unknown): undefined {
    requireRole(this.grant, "read");
    if (this.flows.has(id))
      throw new WakelineError("conflict", `the id ${show(id)} is in use by an open request; choose another`);
    // Another node follows for all of its clients on one socket.
    if (op !== "query" && part === undefined && this.subscriptionCount >= limits.subscriptionsPerSocket)
      throw atLimit("subscriptionsPerSocket");
    const flow = new Flow(id, op, this);
    const sending = flow.begin(args, service, part);
    if (!sending) return;
    this.flows.set(id, flow);
    if (op === "follow") this.context.followers++;
    sending
      .catch((cause) => this.sendError(id, cause))
      .finally(() => {
        this.flows.delete(id);
        if (op === "follow") this.context.followers--;
      });
  }

  private get subscriptionCount(): number {
    return [...this.flows.values()].filter(({ op }) => op !== "query").length;
  }

  private sendError(id: RequestId | null, cause: unknown): void {
    let error = toWakelineError(cause);
    if (error.code === "unavailable" && !this.context.backend)
      error = new WakelineError(error.code, error.message, true, { reason: STOPPING });
    if (error.code === "internal") this.context.logger.error({ err: cause }, "a request failed");
    this.send(JSON.stringify({ id, error }));
  }

  get isFull(): boolean {
    return this.socket.bufferedAmount > limits.socketBufferBytes;
  }

  /** A client cannot see how far its own large frame has got, and must not take the wait for a dead link. */
  noteBytesReceived(): void {
    const nowMs = performance.now();
    if (!this.wantsProgress || nowMs - this.lastSentMs < PROGRESS_EVERY_MS) return;
    this.lastSentMs = nowMs;
    // By then a frame that these bytes completed has been taken up.
    setImmediate(() => this.unanswered === 0 && this.lastSentMs === nowMs && this.send(`{"id":"${PROGRESS_ID}"}`));
  }

  send(frame: string | Uint8Array): void {
    this.lastSentMs = performance.now();
    // A browser sees nothing of a frame until all of it has come.
    if (this.wantsProgress && frame.length > ANNOUNCED_LENGTH)
      this.socket.send(JSON.stringify({ id: PROGRESS_ID, coming: frame.length }));
    // What is sent in one turn shares a system call.
    if (this.stream.writableCorked === 0) {
      this.stream.cork();
      process.nextTick(this.uncork);
    }
    this.socket.send(frame, this.onSent);
    this.wasFull ||= this.isFull;
  }

  private readonly uncork = (): void => this.stream.uncork();

  private readonly onSent = (): void => {
    this.throttle();
    if (!this.wasFull || this.isFull) return;
    this.wasFull = false;
    for (const flow of this.flows.values()) flow.wake();
  };

  /** Stops reading from a client that sends faster than we write, or faster than it reads our answers. */
  private throttle(): void {
    const { socket } = this;
    const isSwamped =
      this.held !== undefined ||
      this.unanswered >= limits.requestsPerSocket ||
      this.unansweredBytes > limits.socketBacklogBytes ||
      socket.bufferedAmount > limits.socketBacklogBytes;
    if (isSwamped && !socket.isPaused) socket.pause();
    else if (!isSwamped && socket.isPaused) socket.resume();
  }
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
