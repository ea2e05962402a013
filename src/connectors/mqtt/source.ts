import { setImmediate as nextTurn } from "node:timers/promises";
import type { IPublishPacket } from "mqtt";
import type { Service } from "../../engine/service.js";
import { messageOf, show, WakelineError } from "../../protocol/errors.js";
import { limits } from "../../protocol/limits.js";
import { type Logger, rarely } from "../../protocol/logger.js";
import type { Duties } from "../duties.js";
import { Problems } from "../problems.js";
import { Arrivals } from "../records/arrivals.js";
import { type DecodedBatch, RecordDecoder, type RecordOptions, type StreamRecord } from "../records/decoder.js";
import { keepTrying, pause } from "../retries.js";
import { type Broker, connectMqtt, type MqttConnection } from "./connect.js";
import { type Route, routeOf } from "./topics.js";

export interface MqttOptions extends Broker, RecordOptions {
  routes: Route[];
  /** Names the session at the broker. */
  clientId?: string;
}

export interface MqttStatus {
  /** `standby` while another node of the cluster reads. */
  state: "connecting" | "consuming" | "paused" | "standby";
  problem?: string;
  /** An ignored message is one of no filter, an empty one, or one of OwnTracks without a location. */
  messages: Record<"read" | "bad" | "ignored", number>;
}

/** How many messages the broker may send ahead of our acknowledgements. They share a sync. */
const UNACKNOWLEDGED = 4096;
const SESSION_FOR_EVER_S = 0xffffffff;
const MESSAGE_BYTES = 200;
const PAUSE_MS = 250;
const CLOSE_WITHIN_MS = 2000;
const LOGGED_PER_PERIOD = 10;
/** Given to the client in place of a message's outcome, it makes it read on without an acknowledgement. */
const NOT_YET = new Error("the message is acknowledged once it is stored");

/** Reading the messages again would fail again, and hold up all that follow. */
class Unreadable extends Error {}

const acknowledgement = (messageId: number): Uint8Array => Uint8Array.of(0x40, 2, messageId >> 8, messageId & 0xff);

/** The messages that have come and are not stored yet. When it is full, the socket is no longer read. */
class Inbox {
  private packets: { packet: IPublishPacket; arrivedMs: number }[] = [];
  private bytes = 0;
  private readOn: (() => void) | undefined;
  private wake: (() => void) | undefined;
  private isOver = false;

  readonly add = (packet: IPublishPacket, done: (error?: Error) => void): void => {
    this.packets.push({ packet, arrivedMs: Date.now() });
    this.bytes += packet.payload.length + packet.topic.length + MESSAGE_BYTES;
    const readOn = (): void => done(packet.qos > 0 ? NOT_YET : undefined);
    if (this.bytes < limits.mqttInboxBytes) readOn();
    else this.readOn = readOn;
    this.wake?.();
  };

  end(): void {
    this.isOver = true;
    this.wake?.();
  }

  /** All that waits. Nothing once it has ended and is empty. */
  async take(): Promise<Inbox["packets"]> {
    while (this.packets.length === 0 && !this.isOver) {
      await new Promise<void>((resolve) => {
        this.wake = resolve;
      });
      // The rest of what has been read comes within this turn.
      await nextTurn();
    }
    const { packets, readOn } = this;
    [this.packets, this.bytes, this.readOn] = [[], 0, undefined];
    readOn?.();
    return packets;
  }
}

/** Reads fixes from an MQTT broker. A message is acknowledged only once its fixes are stored. */
export class MqttSource {
  readonly status: MqttStatus = { state: "connecting", messages: { read: 0, bad: 0, ignored: 0 } };
  private readonly options: MqttOptions;
  private readonly service: Service;
  private readonly decoder: RecordDecoder;
  private readonly arrivals = new Arrivals();
  private readonly problems: Problems;
  private readonly stop = new AbortController();
  private readonly running: Promise<void>;
  private readonly logBad: Logger["warn"];

  constructor(options: MqttOptions, service: Service, duties: Duties, logger: Logger) {
    this.options = options;
    this.service = service;
    this.decoder = new RecordDecoder(options);
    this.problems = new Problems(logger, "not reading MQTT; trying again by itself");
    this.logBad = rarely((fields, message) => logger.warn(fields, message), LOGGED_PER_PERIOD);
    this.running = this.run(duties, this.stop.signal);
  }

  /** What has not been acknowledged stays at the broker. */
  async close(): Promise<void> {
    const closed = new AbortController();
    this.stop.abort();
    await Promise.race([this.running, pause(CLOSE_WITHIN_MS, closed.signal)]);
    closed.abort();
  }

  /** Reads whenever that is this server's duty, until `stop`. */
  private async run(duties: Duties, stop: AbortSignal): Promise<void> {
    for (; !stop.aborted; await pause(PAUSE_MS, stop)) {
      this.enter("standby");
      if (!duties.has("mqtt")) continue;
      const over = new AbortController();
      const timer = setInterval(() => duties.has("mqtt") || over.abort(), PAUSE_MS);
      const end = (): void => over.abort();
      stop.addEventListener("abort", end);
      this.enter("connecting");
      await keepTrying(
        over.signal,
        async () => this.read(await duties.identity(), over.signal),
        (error) => this.enter("connecting", error),
      );
      clearInterval(timer);
      stop.removeEventListener("abort", end);
    }
  }

  private enter(state: MqttStatus["state"], error?: unknown): void {
    if (error === undefined) this.problems.clear("read");
    Object.assign(this.status, { state, problem: error === undefined ? undefined : this.problems.note("read", error) });
  }

  /** A database that keeps nothing has no identity, and must leave no session behind at each start. */
  private async read(identity: string | undefined, stop: AbortSignal): Promise<void> {
    const [inbox, clientId = identity && `wakeline${identity.slice(1)}`] = [new Inbox(), this.options.clientId];
    const properties = { receiveMaximum: UNACKNOWLEDGED, sessionExpiryInterval: clientId ? SESSION_FOR_EVER_S : 0 };
    const session = { ...(clientId && { clientId }), clean: !clientId, properties, handleMessage: inbox.add };
    const connection = await connectMqtt(this.options, session, stop);
    const storing = this.storeAll(inbox, connection, stop);
    try {
      await Promise.race([connection.lost, storing, this.subscribe(connection).then(() => storing)]);
    } finally {
      connection.close();
      inbox.end();
      // Messages of QoS 0 do not come again, and the others must not be overtaken by their own repeats.
      await storing.catch(() => {});
    }
  }

  private async subscribe({ client }: MqttConnection): Promise<void> {
    for (const { filter } of this.options.routes) {
      // Retained messages come only for a filter that is new to the session.
      await client.subscribeAsync(filter, { qos: 1, rh: 1 }).catch((error) => {
        throw new Error(`the MQTT broker refuses the filter ${show(filter)}: ${error.message}`);
      });
    }
    if (this.status.state === "connecting") this.enter("consuming");
  }

  private async storeAll(inbox: Inbox, { client }: MqttConnection, stop: AbortSignal): Promise<void> {
    for (let taken = await inbox.take(); taken.length > 0; taken = await inbox.take()) {
      const byFleet = new Map<string, StreamRecord[]>();
      for (const { packet, arrivedMs } of taken) {
        const { topic, payload, retain } = packet;
        const { fleet, id } = routeOf(this.options.routes, topic) ?? {};
        // A retained message is of any age, so it is of use only with a time of its own.
        const timestamp = String(retain ? -1 : arrivedMs);
        const record = { key: null, value: payload as Buffer, offset: "0", timestamp, mqtt: { topic, id } };
        if (fleet === undefined || payload.length === 0) this.status.messages.ignored++;
        else if (!byFleet.get(fleet)?.push(record)) byFleet.set(fleet, [record]);
      }
      await Promise.all(Array.from(byFleet, ([fleet, records]) => this.store(fleet, records, stop)));
      this.arrivals.forgetBefore(taken[taken.length - 1].arrivedMs);
      this.status.messages.read += taken.length;
      const acknowledgements = taken.flatMap(({ packet: { qos, messageId = 0 } }) =>
        qos === 1 ? [acknowledgement(messageId)] : [],
      );
      if (client.connected && acknowledgements.length > 0) client.stream.write(Buffer.concat(acknowledgements));
    }
  }

  /** Halves messages that cannot be taken together, and passes over one that cannot alone. */
  private async store(fleet: string, records: StreamRecord[], stop: AbortSignal): Promise<void> {
    const reportBad = ({ mqtt }: StreamRecord, reason: string): void =>
      this.logBad({ topic: mqtt?.topic, reason, soFar: ++this.status.messages.bad }, "an MQTT message is unusable");
    try {
      const { write, bad, tombstones } = await this.decode(fleet, records);
      if (write.batch.count > 0 || bad.size > 0) await this.untilWritten(() => this.service.write(fleet, write), stop);
      for (const [record, reason] of bad) reportBad(record, reason);
      this.status.messages.ignored += tombstones;
    } catch (error) {
      const isTooLarge =
        error instanceof WakelineError && error.code === "too_large" && error.details?.limit !== "fleets";
      if (!isTooLarge && !(error instanceof Unreadable)) throw error;
      if (records.length === 1) return reportBad(records[0], error.message);
      const half = Math.ceil(records.length / 2);
      for (const some of [records.slice(0, half), records.slice(half)]) await this.store(fleet, some, stop);
    }
  }

  private decode(fleet: string, records: StreamRecord[]): Promise<DecodedBatch> {
    return this.decoder.decode(records, this.service.timeRules(fleet), "", this.arrivals).catch((error) => {
      throw error instanceof WakelineError ? error : new Unreadable(messageOf(error));
    });
  }

  /** While memory or the disk is full, messages wait at the broker. */
  private async untilWritten(write: () => Promise<unknown>, stop: AbortSignal): Promise<void> {
    for (; ; await pause(PAUSE_MS, stop)) {
      stop.throwIfAborted();
      try {
        await write();
        break;
      } catch (error) {
        // No fix of the write was usable, and each has been counted.
        if (error instanceof WakelineError && error.details?.rejected !== undefined) break;
        if (error instanceof WakelineError && error.details?.reason === "in_kafka") break;
        if (!(error instanceof WakelineError) || (!error.retryable && error.details?.limit !== "fleets")) throw error;
        this.enter("paused", error);
      }
    }
    if (this.status.state === "paused") this.enter("consuming");
  }
}
