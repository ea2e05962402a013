import { openSocket } from "#websocket";
import { badRequest, fromErrorBody, messageOf, WakelineError } from "../protocol/errors.js";
import { COLUMNS_FLAG, PROGRESS_ID, type ServerFrame, type Standing } from "../protocol/frames.js";
import { unpack } from "../protocol/pack.js";
import { fromColumns } from "../protocol/row-columns.js";
import { socketUrl } from "./addresses.js";
import { Primaries, standingIn } from "./primaries.js";
import type { Socket } from "./websocket-browser.js";

export interface ConnectOptions {
  /** A function is called for each connection, so that one whose token has expired is made again with a fresh one. */
  token?: string | (() => string | Promise<string>);
  /** How often a quiet link is checked. After three silent periods it counts as dead. 5,000 unless given. */
  heartbeatMs?: number;
  /** Hears when the link is lost, and when it is back. "reconnecting" comes with its cause, and again if that changes. */
  onStatus?: (status: "connected" | "reconnecting" | "closed", cause?: WakelineError) => void;
}

interface LinkListener {
  onUp(): void;
  onDown(): void;
  /** Writes that have waited for a primary may go. */
  onWritable(): void;
  onFrame(frame: ServerFrame): void;
  /** The size of the largest request that has no answer yet. */
  largestOpenBytes(): number;
  /** The server refuses the token, so there is no point in going on. */
  onRefused(error: WakelineError): void;
}

const HELLO_ID = "hello";
const FIRST_RETRY_MS = 50;
const LAST_RETRY_MS = 3000;
const SEEK_PRIMARY_EVERY_MS = 250;
const SILENT_PERIODS = 3;
/** The slowest link that a large frame is given time for. */
const LEAST_BYTES_PER_MS = 32;

/** A connection that comes back by itself, to the next of its servers in turn. */
export class Link {
  isUp = false;
  /** Whether the server that last answered reads props in a binary frame. */
  takesColumns = false;
  /** Set while it is connected to a replica, and another of its servers may be the primary or become it. */
  holdsWrites = false;
  readonly urls: string[];
  private readonly primaries: Primaries;
  private seeking: ReturnType<typeof setTimeout> | undefined;
  private readonly options: ConnectOptions;
  private readonly listener: LinkListener;
  private socket: Socket | undefined;
  private timer: ReturnType<typeof setTimeout> | undefined;
  private attempts = 0;
  private failures = 0;
  private lastCause: string | undefined;
  private isClosed = false;

  constructor(urls: readonly string[], options: ConnectOptions, listener: LinkListener) {
    if (urls.length === 0) throw badRequest("the list of servers is empty; give at least one address");
    this.urls = urls.map(socketUrl);
    this.primaries = new Primaries(this.urls);
    this.options = options;
    this.listener = listener;
  }

  /** Tries each server once. Only a link that has been up goes on trying. */
  async open(): Promise<void> {
    for (let left = this.urls.length; ; ) {
      try {
        return await this.dial();
      } catch (error) {
        if (--left === 0 || !(error as WakelineError).retryable) throw error;
      }
    }
  }

  send(frame: string | Uint8Array): void {
    if (this.isUp) this.socket?.send(frame);
  }

  /** Gives up on the present connection, and begins another. */
  drop(cause: WakelineError): void {
    if (!this.isUp) return;
    this.hangUp();
    this.listener.onDown();
    this.redial();
    this.report(cause);
  }

  private report(cause: WakelineError): void {
    this.lastCause = cause.message;
    this.options.onStatus?.("reconnecting", cause);
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.hangUp();
    this.options.onStatus?.("closed");
  }

  private hangUp(): void {
    const { socket } = this;
    clearTimeout(this.timer);
    clearTimeout(this.seeking);
    this.isUp = false;
    this.socket = undefined;
    if (!socket) return;
    socket.onopen = socket.onmessage = socket.onclose = null;
    if (socket.terminate) socket.terminate();
    else socket.close();
  }

  private redial(): void {
    if (this.isClosed) return;
    // Jitter keeps the clients of a restarted server from all coming back at once.
    const delayMs = Math.min(LAST_RETRY_MS, FIRST_RETRY_MS * 2 ** this.failures++) * (0.5 + Math.random() / 2);
    const onFailure = (error: WakelineError): void => {
      if (error.retryable) this.redial();
      else this.listener.onRefused(error);
      // With several servers, the cause names another at each try.
      if (this.urls.length === 1 && error.message !== this.lastCause && !this.isClosed) this.report(error);
    };
    this.timer = setTimeout(() => this.dial().catch(onFailure), delayMs);
  }

  private async freshToken(): Promise<string | undefined> {
    const { token } = this.options;
    return typeof token === "function" ? token() : token;
  }

  private async survey(): ReturnType<Primaries["survey"]> {
    return this.primaries.survey(await this.freshToken().catch(() => undefined));
  }

  /** While it is connected to the replica `at`: moves on once there is a primary, unless that is the one. */
  private seekPrimary(at: number): void {
    const { socket } = this;
    const look = async (): Promise<void> => {
      const { primary, hasNone } = await this.survey();
      if (this.socket !== socket) return;
      if (primary !== undefined && primary !== at) {
        [this.attempts, this.failures] = [primary, 0];
        return this.drop(new WakelineError("unavailable", `moving to the primary at ${this.urls[primary]}`));
      }
      this.holdsWrites = primary === undefined && !hasNone;
      if (!this.holdsWrites) this.listener.onWritable();
      if (primary === undefined) this.seekPrimary(at);
    };
    this.seeking = setTimeout(look, SEEK_PRIMARY_EVERY_MS * (1 + Math.random()));
  }

  /** With `mayMove`, it goes on to the primary if that is another server. */
  private dial(mayMove = true): Promise<void> {
    const at = this.attempts++ % this.urls.length;
    const url = this.urls[at];
    return new Promise((resolve, reject) => {
      const socket = openSocket(`${url}${url.includes("?") ? "&" : "?"}${PROGRESS_ID}&${COLUMNS_FLAG}`, () => heard());
      socket.binaryType = "arraybuffer";
      const fail = (error: WakelineError): void => {
        if (this.isUp) this.drop(error);
        else this.hangUp();
        reject(error);
      };
      const lose = (cause: string): void =>
        fail(new WakelineError("unavailable", `cannot reach ${url}: ${cause}; is the server running?`));
      const heard = this.watchOver(() => lose("it does not answer"));
      let cause = "the connection failed";
      this.socket = socket;
      socket.onopen = () =>
        this.freshToken().then(
          (token) => this.socket === socket && socket.send(JSON.stringify({ id: HELLO_ID, op: "hello", token })),
          (error) =>
            this.socket === socket &&
            fail(new WakelineError("unavailable", `no token could be had: ${messageOf(error)}`)),
        );
      socket.onerror = (event) => {
        cause = event.message || cause;
      };
      socket.onclose = () => lose(cause);
      const begin = async (hello: unknown): Promise<void> => {
        const standing = standingIn(hello);
        this.primaries.note(standing);
        // A server that has come back empty says nothing of terms, so the others are asked then too.
        const mustAsk = this.urls.length > 1 && !(hello as { cluster?: boolean }).cluster;
        const { primary, hasNone = false } = mustAsk ? await this.survey() : {};
        if (this.socket !== socket) return reject(new WakelineError("unavailable", "the connection was given up"));
        // This server may have got its first replica since it answered, and is then greeted again.
        const isWrong = this.primaries.isOutdated(standing) || (primary !== at && standing?.role !== "primary");
        if (primary !== undefined && isWrong && mayMove) {
          this.hangUp();
          this.attempts = primary;
          return this.dial(false).then(resolve, reject);
        }
        if (this.primaries.isOutdated(standing)) return fail(outdated(url, standing));
        this.isUp = true;
        this.takesColumns = (hello as { columns?: boolean }).columns === true;
        this.holdsWrites = standing?.role === "replica" && mustAsk && !hasNone;
        if (standing?.role === "replica" && mustAsk) this.seekPrimary(at);
        this.listener.onUp();
        resolve();
        this.options.onStatus?.("connected");
      };
      socket.onmessage = ({ data }) => {
        const frame = parseFrame(data);
        heard(frame?.coming ?? 0);
        if (!frame) lose("what it sends is not Wakeline's protocol");
        else if (frame.id !== HELLO_ID) this.listener.onFrame(frame);
        else if (frame.error) fail(fromErrorBody(frame.error));
        else void begin(frame.result ?? {});
      };
    });
  }

  /**
   * Calls `onDead` once the socket has been silent for too long. Gives the function that notes a sign of life, and
   * perhaps the length of the frame that comes next.
   */
  private watchOver(onDead: () => void): (comingBytes?: number) => void {
    let [silentPeriods, comingBytes] = [0, 0];
    const periodMs = this.options.heartbeatMs ?? 5000;
    const check = (): void => {
      // While a large frame is on its way, in either direction, no answer can be expected.
      const bytes = this.isUp ? Math.max(comingBytes, this.listener.largestOpenBytes()) : 0;
      if (silentPeriods === 0 && this.isUp) this.failures = 0;
      this.timer = setTimeout(check, periodMs);
      if (silentPeriods++ < SILENT_PERIODS + Math.floor(bytes / LEAST_BYTES_PER_MS / periodMs))
        this.send('{"id":"ping","op":"ping"}');
      else onDead();
    };
    check();
    return (coming = comingBytes) => {
      [silentPeriods, comingBytes] = [0, coming];
    };
  }
}

function outdated(url: string, standing: Standing | undefined): WakelineError {
  const fault = standing?.database
    ? `is of the old term ${standing.term}`
    : "lacks the database that another server has";
  const message = `${url} ${fault}; it must be a replica of the primary`;
  return new WakelineError("unavailable", message);
}

function parseFrame(data: unknown): ServerFrame | undefined {
  try {
    if (typeof data === "string") return JSON.parse(data) ?? undefined;
    const { id, columns } = unpack(new Uint8Array(data as ArrayBuffer)) as ServerFrame;
    return columns && { id, rows: fromColumns(columns) };
  } catch {
    return undefined;
  }
}
