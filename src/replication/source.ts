import type { WebSocket } from "ws";
import * as z from "zod";
import type { Pin } from "../engine/copies/backlog.js";
import type { Engine } from "../engine/engine.js";
import type { Lineage } from "../engine/state/lineage.js";
import { messageOf, toWakelineError, WakelineError } from "../protocol/errors.js";
import { pack } from "../protocol/pack.js";
import { validate } from "../protocol/validate.js";
import {
  type Acknowledgement,
  FRAME_BYTES,
  type Frames,
  framesOf,
  type Greeting,
  HEARTBEAT_MS,
  nextFrame,
  type Records,
  SILENT_FOR_MS,
  send,
  sendSnapshot,
} from "./wire.js";

/** A replica as its primary sees it. */
export interface ReplicaInfo {
  address: string;
  state: "copying" | "following";
  durable: boolean;
  lagRecords: number;
}

interface Follower {
  address: string;
  state: ReplicaInfo["state"];
  directory: string | undefined;
  sequence: number;
}

const count = z.int().nonnegative();
const greetingSchema = z.object({
  database: z.string().optional(),
  term: count,
  token: z.string().optional(),
  sequence: count,
  directory: z.string().optional(),
  hasData: z.boolean(),
  asksOnly: z.boolean().optional(),
});
const acknowledgementSchema = z.object({ sequence: count, asked: count });

/** A replica stores its snapshot and connects again, and needs the records since. */
const PINNED_AFTER_SNAPSHOT_MS = 300_000;

/** Why a replica must not take this server's log, if it must not. It then keeps what it has. */
function refusalOf(own: Lineage, replica: Greeting): string | undefined {
  const remedy = "to discard that and follow anyway, give the replica an empty data directory";
  if (replica.database === undefined && !replica.hasData) return undefined;
  if (replica.database === undefined || replica.database !== own.database)
    return `the replica holds another database than this server, which may have come back empty; promote the replica, or, ${remedy}`;
  if (replica.term > own.term)
    return `this server is an old primary, of term ${own.term}, and the replica has term ${replica.term}; point it at the new primary`;
  if (replica.term === own.term && !own.continues(replica))
    return `the replica has records that this server lacks, as after a restore from a backup; promote the replica, or, ${remedy}`;
  return undefined;
}

/** Serves an engine's log to its replicas. */
export class LogSource {
  private readonly engine: Engine;
  private readonly followers = new Set<Follower>();

  constructor(engine: Engine) {
    this.engine = engine;
  }

  get replicas(): ReplicaInfo[] {
    const head = this.engine.state.lineage.sequence;
    return Array.from(this.followers, ({ sequence, directory, ...rest }) => ({
      ...rest,
      durable: directory !== undefined,
      lagRecords: head - sequence,
    }));
  }

  /** Resolves when the socket is done with. */
  async serve(socket: WebSocket, address: string): Promise<void> {
    const frames = framesOf(socket);
    const silence = setTimeout(() => socket.terminate(), SILENT_FOR_MS);
    socket.on("message", () => silence.refresh());
    try {
      const greeting = validate(greetingSchema, await nextFrame(frames), "a replica's greeting");
      await this.admit(greeting, address);
      const { lineage } = this.engine.state;
      const canGoOn = greeting.sequence === lineage.sequence || this.engine.backlog.has(greeting.sequence);
      const follows = greeting.database !== undefined && lineage.continues(greeting) && canGoOn;
      if (greeting.asksOnly) await send(socket, { snapshot: { term: lineage.term } });
      else await this.feed(socket, frames, address, greeting, follows);
    } catch (cause) {
      await send(socket, { error: toWakelineError(cause).toJSON() }).catch(() => {});
    }
    clearTimeout(silence);
    socket.close();
  }

  private async admit(greeting: Greeting, address: string): Promise<void> {
    const { role, state, settings } = this.engine;
    this.engine.checkAlive();
    if (role.isReplica && state.lineage.database === undefined)
      throw new WakelineError("unavailable", "that server is a replica itself, and has no copy yet");
    const refusal = refusalOf(state.lineage, greeting);
    if (refusal) throw new WakelineError("conflict", refusal);
    await role.name();
    if (!greeting.asksOnly) settings.logger.info({ address }, "a replica has connected");
  }

  private async feed(
    socket: WebSocket,
    frames: Frames,
    address: string,
    greeting: Greeting,
    follows: boolean,
  ): Promise<void> {
    const { engine } = this;
    const { lineage } = engine.state;
    const pin: Pin = { next: follows ? greeting.sequence : lineage.sequence };
    const state = follows ? "following" : "copying";
    const follower: Follower = { address, state, directory: greeting.directory, sequence: follows ? pin.next : 0 };
    let answered = 0;
    const beat = (): void => socket.send(JSON.stringify({ head: lineage.sequence, answered }));
    const hear = ({ sequence, asked }: Acknowledgement): void => {
      if (follows) follower.sequence = Math.min(sequence, pin.next);
      if (follows && follower.directory) engine.role.gate?.acknowledge(follower, follower.sequence);
      if (asked <= answered) return;
      answered = asked;
      beat();
    };
    const listen = async (): Promise<never> => {
      for (;;) hear(validate(acknowledgementSchema, await nextFrame(frames), "a replica's acknowledgement"));
    };
    engine.backlog.pins.add(pin);
    // A connection that has died without a word must not count beside its successor.
    for (const old of [...this.followers].filter(({ directory }) => directory && directory === greeting.directory)) {
      old.directory = undefined;
      engine.role.gate?.lose(old);
    }
    this.followers.add(follower);
    socket.send(JSON.stringify(follows ? { follows } : { snapshot: { term: lineage.term } }));
    const beats = setInterval(beat, HEARTBEAT_MS);
    let pinnedMs = 0;
    try {
      hear({ sequence: pin.next, asked: 0 });
      const copy = async (): Promise<void> => {
        await sendSnapshot(socket, await engine.capture());
        pinnedMs = PINNED_AFTER_SNAPSHOT_MS;
      };
      const listening = listen();
      // The replica hangs up once it has all of a snapshot.
      await Promise.race([listening, follows ? this.sendRecords(socket, pin) : copy().then(() => listening)]);
    } catch (error) {
      if (pinnedMs === 0) engine.settings.logger.warn({ address, cause: messageOf(error) }, "a replica was lost");
      throw error;
    } finally {
      clearInterval(beats);
      engine.role.gate?.lose(follower);
      this.followers.delete(follower);
      pin.onRecords = undefined;
      setTimeout(() => engine.backlog.pins.delete(pin), pinnedMs).unref();
    }
  }

  private async sendRecords(socket: WebSocket, pin: Pin): Promise<never> {
    const { backlog, state } = this.engine;
    for (;;) {
      const [from, head] = [pin.next, state.lineage.sequence];
      const records = backlog.read(from, FRAME_BYTES);
      pin.next += records.length;
      if (records.length > 0) await send(socket, pack({ from, head, records } satisfies Records));
      else if (from < head) throw new WakelineError("unavailable", "the replica fell too far behind");
      else
        await new Promise<void>((resolve) => {
          pin.onRecords = resolve;
        });
    }
  }
}
