import { connect as connectPlain, isIP, type LookupFunction } from "node:net";
import { connect as connectTls } from "node:tls";
import type { IClientOptions, IConnackPacket, MqttClient } from "mqtt";
import { endpointOf } from "../../engine/sink-hosts.js";
import { messageOf } from "../../protocol/errors.js";

export interface Broker {
  /** `mqtt:` or `mqtts:`. It may hold the user and the password. */
  url: string;
  username?: string;
  password?: string;
  tls?: { ca?: Buffer; cert?: Buffer; key?: Buffer };
  lookup?: LookupFunction;
}

/** One connection, which does not come back by itself. */
export interface MqttConnection {
  client: MqttClient;
  /** How many messages the broker takes before it has acknowledged any. */
  window: number;
  /** Never resolves. */
  lost: Promise<never>;
  close(): void;
}

type SessionOptions = Pick<IClientOptions, "clientId" | "clean" | "properties"> & {
  /** Set before the connection is made, since a stored session's messages come at once. */
  handleMessage?: MqttClient["handleMessage"];
};

const CONNECT_WITHIN_MS = 10_000;
const KEEP_ALIVE_S = 20;

async function connectAs(
  protocolVersion: 4 | 5,
  { url, tls, lookup, ...login }: Broker,
  { handleMessage, ...session }: SessionOptions,
  stop: AbortSignal,
): Promise<MqttConnection> {
  const { MqttClient } = await import("mqtt");
  const [{ protocol, username, password }, { host, port }] = [new URL(url), endpointOf(url)];
  const [user, secret] = [username, password].map((part) => decodeURIComponent(part) || undefined);
  const address = { host, port, lookup };
  const socket =
    protocol === "mqtts:"
      ? connectTls({ ...address, ...tls, servername: isIP(host) ? undefined : host })
      : connectPlain(address);
  const client = new MqttClient(() => socket.setNoDelay(), {
    ...session,
    protocolVersion,
    properties: protocolVersion === 5 ? session.properties : undefined,
    username: login.username ?? user,
    password: login.password ?? secret,
    keepalive: KEEP_ALIVE_S,
    connectTimeout: CONNECT_WITHIN_MS,
    reconnectPeriod: 0,
    resubscribe: false,
  });
  if (handleMessage) client.handleMessage = handleMessage;
  const close = (): void => {
    stop.removeEventListener("abort", close);
    client.end(true);
    socket.destroy();
  };
  const lost = new Promise<never>((_, reject) => {
    const fail = (error: Error & { code?: unknown }): void =>
      reject(
        Object.assign(new Error(`the MQTT broker at ${host}:${port}: ${messageOf(error) || error.code}`), {
          cause: error,
        }),
      );
    for (const source of [client, socket] as NodeJS.EventEmitter[]) source.on("error", fail);
    client.on("close", () => fail(new Error("the connection was closed")));
  });
  lost.catch(close);
  stop.addEventListener("abort", close);
  if (stop.aborted) close();
  const answer = await Promise.race([lost, new Promise<IConnackPacket>((resolve) => client.once("connect", resolve))]);
  return { client, window: answer.properties?.receiveMaximum ?? Infinity, lost, close };
}

/** Speaks MQTT 5, in which a broker says when it refuses a message, or else 3.1.1. */
export async function connectMqtt(broker: Broker, session: SessionOptions, stop: AbortSignal): Promise<MqttConnection> {
  try {
    return await connectAs(5, broker, session, stop);
  } catch (error) {
    // An older broker refuses the version, answers in a form that version 5 cannot read, or just hangs up.
    const { code, message } = ((error as Error).cause ?? {}) as { code?: unknown; message?: string };
    const mayBeOlder = [1, 129, 132, "ECONNRESET"].includes(code as number) || /was closed/.test(message ?? "");
    if (!mayBeOlder || stop.aborted) throw error;
    return connectAs(4, broker, session, stop);
  }
}
