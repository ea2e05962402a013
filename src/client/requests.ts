import { fromErrorBody, NO_REPLICA, STOPPING, WakelineError } from "../protocol/errors.js";
import type { ServerFrame } from "../protocol/frames.js";
import { atLimit, limits, overLimit } from "../protocol/limits.js";
import { type ConnectOptions, Link } from "./link.js";

/**
 * What becomes of a request that was sent when the link goes down. `persist` is sent again, however long
 * that takes; `retry` if the link is back soon; `once` fails, since it may or may not have taken effect.
 */
export type Recovery = "persist" | "retry" | "once";

/** A subscription's frame is made anew at each sending, to resume from its cursor. */
type Encoded = string | Uint8Array | (() => string);

/** How long anything but a `persist` request waits for a link. */
const PATIENCE_MS = 10_000;

/** The frames that answer one request. "resent" says that the request has gone out again, and its answer begins afresh. */
export class Request {
  readonly id: number;
  readonly recovery: Recovery;
  readonly frame: Encoded;
  readonly isSubscription: boolean;
  readonly bytes: number;
  isSent = false;
  isWrite = false;
  private inbox: (ServerFrame | "resent")[] = [];
  private failure: WakelineError | undefined;
  private wake: (() => void) | undefined;

  constructor(id: number, recovery: Recovery, frame: Encoded) {
    this.id = id;
    this.recovery = recovery;
    this.frame = frame;
    this.isSubscription = typeof frame === "function";
    this.bytes = typeof frame === "function" ? 0 : frame.length;
  }

  async next(): Promise<ServerFrame | "resent"> {
    while (this.inbox.length === 0) {
      if (this.failure) throw this.failure;
      await new Promise<void>((resolve) => {
        this.wake = resolve;
      });
    }
    return this.inbox.shift() as ServerFrame | "resent";
  }

  deliver(frame: ServerFrame): void {
    this.inbox.push(frame);
    this.wake?.();
  }

  /** Drops what has come but not been read, since it will come again. */
  restart(): void {
    this.inbox = ["resent"];
    this.isSent = false;
  }

  fail(error: WakelineError): void {
    this.failure ??= error;
    this.wake?.();
  }
}

/** The open requests of one client, carried across reconnects. */
export class Requests {
  readonly link: Link;
  /** In the order made, which is the order in which they are sent again. */
  private readonly open = new Map<number, Request>();
  private lastId = 0;
  private openBytes = 0;
  private patience: ReturnType<typeof setTimeout> | undefined;
  private closedWith: WakelineError | undefined;

  constructor(urls: readonly string[], options: ConnectOptions) {
    this.link = new Link(urls, options, {
      onUp: () => this.sendAll(),
      onDown: () => this.interrupt(),
      onWritable: () => this.sendAll(),
      largestOpenBytes: () => [...this.open.values()].reduce((most, { bytes }) => Math.max(most, bytes), 0),
      onFrame: (frame) => this.receive(frame),
      onRefused: (error) => this.close(error),
    });
  }

  /** `encode` is called at once, so later changes to the caller's objects are not sent. */
  begin(recovery: Recovery, encode: (id: number) => Encoded, isWrite = false): Request {
    if (this.closedWith) throw this.closedWith;
    const id = ++this.lastId;
    const request = new Request(id, recovery, encode(id));
    // A server closes the socket on a frame that is too large, and sending it again would go on for ever.
    if (request.bytes * 3 > limits.frameBytes && new Blob([request.frame as string]).size > limits.frameBytes) {
      throw overLimit("frameBytes", "the size of the request", "send it in parts");
    }
    if (this.openBytes > limits.pendingWriteBytes) throw atLimit("pendingWriteBytes");
    this.openBytes += request.bytes;
    this.open.set(id, request);
    request.isWrite = isWrite;
    this.send(request);
    return request;
  }

  /** Forgets a request, and stops the server's work on it if that is still going on. */
  end(request: Request): void {
    if (this.forget(request) && request.isSent) this.link.send(JSON.stringify({ op: "cancel", target: request.id }));
  }

  addCredit(request: Request, credit: number): void {
    if (request.isSent && this.open.has(request.id))
      this.link.send(JSON.stringify({ op: "credit", target: request.id, credit }));
  }

  close(error: WakelineError): void {
    this.closedWith ??= error;
    clearTimeout(this.patience);
    this.link.close();
    for (const request of this.open.values()) this.fail(request, error);
  }

  private forget(request: Request): boolean {
    if (!this.open.delete(request.id)) return false;
    this.openBytes -= request.bytes;
    return true;
  }

  private fail(request: Request, error: WakelineError): void {
    this.forget(request);
    request.fail(error);
  }

  private send(request: Request): void {
    const { link } = this;
    request.isSent = link.isUp && !(request.isWrite && link.holdsWrites);
    if (request.isSent) link.send(typeof request.frame === "function" ? request.frame() : request.frame);
    else this.waitForLink();
  }

  private sendAll(): void {
    clearTimeout(this.patience);
    this.patience = undefined;
    for (const request of this.open.values()) if (!request.isSent) this.send(request);
  }

  private receive(frame: ServerFrame): void {
    const request = this.open.get(frame.id as number);
    if (!request) return;
    const { code, details } = frame.error ?? {};
    const mayGoElsewhere =
      request.recovery === "persist"
        ? details?.reason !== NO_REPLICA
        : request.recovery === "retry" && details?.reason === STOPPING;
    // The server is going away. Sending all again on a new link keeps the fixes in order.
    if (frame.error && code === "unavailable" && mayGoElsewhere) this.link.drop(fromErrorBody(frame.error));
    else if (frame.error) this.fail(request, fromErrorBody(frame.error));
    else {
      if (frame.result !== undefined && !request.isSubscription) this.forget(request);
      request.deliver(frame);
    }
  }

  private interrupt(): void {
    for (const request of this.open.values()) {
      if (request.recovery !== "once") request.restart();
      else if (request.isSent)
        this.fail(
          request,
          new WakelineError(
            "unavailable",
            "the connection was lost before the answer was whole; a write may or may not have taken effect",
          ),
        );
    }
    this.waitForLink();
  }

  private waitForLink(): void {
    this.patience ??= setTimeout(() => {
      this.patience = undefined;
      const error = new WakelineError(
        "unavailable",
        `there is no connection to ${this.link.isUp ? "a primary" : "the server"}; the client keeps trying to make one`,
      );
      for (const request of this.open.values())
        if (request.recovery !== "persist" && !request.isSent) this.fail(request, error);
    }, PATIENCE_MS);
  }
}
