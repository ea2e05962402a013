import { EventEmitter, once } from "node:events";
import { statSync } from "node:fs";
import { hostname } from "node:os";
import { text } from "node:stream/consumers";
import { WebSocket } from "ws";
import { socketUrl } from "../client/addresses.js";
import { Problems } from "../connectors/problems.js";
import { keepTrying } from "../connectors/retries.js";
import type { Engine } from "../engine/engine.js";
import type { State } from "../engine/state/state.js";
import { fromErrorBody, messageOf, WakelineError } from "../protocol/errors.js";
import { REPLICA_PATH, SOCKET_PATH } from "../protocol/frames.js";
import { unpack } from "../protocol/pack.js";
import { withoutLogin } from "../protocol/sinks.js";
import type { Disk } from "../storage/disk.js";
import type { Capture } from "../storage/journal.js";
import {
  type Frames,
  framesOf,
  type Greeting,
  HEARTBEAT_MS,
  type Note,
  nextFrame,
  type Records,
  receiveSnapshot,
  SILENT_FOR_MS,
} from "./wire.js";

export interface Upstream {
  url: string;
  token?: string;
}

export interface ReplicaStatus {
  primary: string;
  state: "connecting" | "copying" | "following" | "refused";
  problem?: string;
  /** Absent while it is not following. */
  lagRecords?: number;
  /** How long ago it last had all that the primary had then, or since its start if it never has. */
  lagSeconds: number;
}

const CONNECT_WITHIN_MS = 3000;
/** Records are taken from the socket ahead of the disk, so that many share a sync. */
const AHEAD_BYTES = 32 * 2 ** 20;

export function greetingOf({ lineage, hasData }: State, disk: Disk | undefined): Greeting {
  // Two containers may have one name, and each its own volume at one path.
  const { dev, ino } = (disk && statSync(disk.path, { throwIfNoEntry: false })) ?? {};
  const directory = disk && `${hostname()} ${disk.path} ${dev} ${ino}`;
  return { ...lineage.position, directory, hasData };
}

/** Gives the socket and the first answer, which is no error. An abort closes the socket. */
export async function greet(
  { url, token }: Upstream,
  greeting: Greeting,
  signal: AbortSignal,
): Promise<{ socket: WebSocket; frames: Frames; answer: Note }> {
  const socket = new WebSocket(socketUrl(url).replace(SOCKET_PATH, REPLICA_PATH), {
    headers: token === undefined ? {} : { authorization: `Bearer ${token}` },
    handshakeTimeout: CONNECT_WITHIN_MS,
    maxPayload: 0,
    perMessageDeflate: false,
  });
  const hangUp = (): void => socket.terminate();
  const silence = setTimeout(hangUp, SILENT_FOR_MS).unref();
  signal.addEventListener("abort", hangUp);
  socket.on("error", () => {});
  socket.on("message", () => silence.refresh());
  socket.on("close", () => {
    clearTimeout(silence);
    signal.removeEventListener("abort", hangUp);
  });
  socket.on("unexpected-response", async (_request, response) => {
    const body = await text(response).catch(() => "");
    const isOurs = body.startsWith('{"error":{');
    const cause = isOurs ? JSON.parse(body).error.message : `it answered ${response.statusCode}`;
    socket.emit("error", new Error(response.statusCode === 401 ? "--replica-token is missing or wrong" : cause));
  });
  try {
    await once(socket, "open");
    const frames = framesOf(socket);
    socket.send(JSON.stringify(greeting));
    const answer = (await nextFrame(frames)) as Note;
    if (answer.error) throw fromErrorBody(answer.error);
    return { socket, frames, answer };
  } catch (error) {
    hangUp();
    throw error;
  }
}

/** Keeps an engine a copy of another server's. */
export class Replica extends EventEmitter<{ progress: []; ask: [] }> {
  private readonly engine: Engine;
  private readonly upstream: Upstream;
  private readonly onSnapshot: (capture: Capture) => void;
  private readonly problems: Problems;
  private readonly stopper = new AbortController();
  private readonly running: Promise<void>;
  private state: ReplicaStatus["state"] = "connecting";
  private head = 0;
  private asked = 0;
  /** The last question that the primary has answered, and its head then. */
  private answer = { asked: 0, head: 0 };
  private caughtUpMs = performance.now();
  /** A head that the primary had at some time, and that has not been reached yet. */
  private goal: { head: number; atMs: number } | undefined;

  /** It stops by itself after `onSnapshot`, since the engine must then make way for another. */
  constructor(engine: Engine, upstream: Upstream, onSnapshot: (capture: Capture) => void) {
    super();
    this.setMaxListeners(0);
    this.engine = engine;
    this.upstream = upstream;
    this.onSnapshot = onSnapshot;
    this.problems = new Problems(engine.settings.logger, "cannot follow the primary; trying again");
    const onError = (error: unknown): void => {
      this.state = error instanceof WakelineError && error.code === "conflict" ? "refused" : "connecting";
      this.problems.note("link", `${withoutLogin(socketUrl(upstream.url))}: ${messageOf(error)}`);
    };
    this.running = keepTrying(this.stopper.signal, () => this.session(), onError);
  }

  get status(): ReplicaStatus {
    const lagRecords = this.state === "following" ? Math.max(0, this.head - this.sequence) : undefined;
    return {
      primary: withoutLogin(socketUrl(this.upstream.url)).replace(SOCKET_PATH, ""),
      state: this.state,
      problem: this.problems.first,
      lagRecords,
      lagSeconds: lagRecords === 0 ? 0 : Math.round(performance.now() - this.caughtUpMs) / 1000,
    };
  }

  get isStopped(): boolean {
    return this.stopper.signal.aborted;
  }

  /** Resolves once the engine has all that the primary has now, or once it follows no more. */
  async catchUp(signal: AbortSignal): Promise<void> {
    const asked = ++this.asked;
    this.emit("ask");
    while (this.answer.asked < asked && !this.isStopped) await once(this, "progress", { signal });
    const { head } = this.answer;
    while (this.sequence < head && !this.isStopped) await once(this, "progress", { signal });
  }

  /** Resolves once the records that have come are applied. */
  async stop(): Promise<void> {
    this.stopper.abort();
    await this.running;
    this.emit("progress");
  }

  private get sequence(): number {
    return this.engine.state.lineage.sequence;
  }

  private async session(): Promise<void> {
    const { state, settings } = this.engine;
    const greeting = greetingOf(state, settings.disk);
    const { socket, frames, answer } = await greet(this.upstream, greeting, this.stopper.signal);
    const acknowledge = (): void => socket.send(JSON.stringify({ sequence: this.sequence, asked: this.asked }));
    const beats = setInterval(acknowledge, HEARTBEAT_MS);
    this.on("ask", acknowledge).problems.clear("link");
    try {
      this.state = answer.follows ? "following" : "copying";
      if (answer.follows) return await this.follow(socket, frames, acknowledge);
      settings.logger.info({ term: answer.snapshot?.term }, "taking a snapshot of the primary");
      const capture = await receiveSnapshot(frames);
      if (this.isStopped) return;
      this.stopper.abort();
      this.onSnapshot(capture);
    } finally {
      clearInterval(beats);
      this.off("ask", acknowledge);
      socket.terminate();
    }
  }

  private async follow(socket: WebSocket, frames: Frames, acknowledge: () => void): Promise<void> {
    let [applying, aheadBytes]: [Promise<unknown>, number] = [Promise.resolve(), 0];
    let failure: unknown;
    const apply = async ({ from, records }: Records, bytes: number): Promise<void> => {
      const results = await Promise.allSettled(records.map((record, at) => this.engine.copy(record, from + at)));
      aheadBytes -= bytes;
      failure ??= results.find((result) => result.status === "rejected")?.reason;
      if (failure) socket.terminate();
      else acknowledge();
      this.noteProgress();
    };
    this.asked++;
    acknowledge();
    try {
      for (;;) {
        const frame = await nextFrame(frames);
        const note = (frame instanceof Buffer ? unpack(frame) : frame) as Note & Partial<Records>;
        if (note.error) throw fromErrorBody(note.error);
        this.head = note.head as number;
        this.goal ??= { head: this.head, atMs: performance.now() };
        if ((note.answered ?? 0) > this.answer.asked) this.answer = { asked: note.answered as number, head: this.head };
        if (frame instanceof Buffer) {
          aheadBytes += frame.length;
          applying = apply(note as Records, frame.length);
        } else this.noteProgress();
        if (aheadBytes > AHEAD_BYTES) await applying;
      }
    } catch (error) {
      await applying;
      throw failure ?? error;
    }
  }

  private noteProgress(): void {
    if (this.goal && this.goal.head <= this.sequence) [this.caughtUpMs, this.goal] = [this.goal.atMs, undefined];
    this.emit("progress");
  }
}
