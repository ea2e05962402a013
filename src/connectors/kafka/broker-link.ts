import { connect, isIP, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import { faultOf, KafkaFault, type Stage } from "./faults.js";
import { type Broker, createBroker } from "./kafkajs.js";
import type { BearerToken } from "./oauth.js";
import type { Connection } from "./options.js";

/** What the links of one client share. */
export interface LinkSettings {
  readonly connection: Connection;
  readonly tokens: (() => Promise<BearerToken>) | undefined;
  hasWorked: boolean;
}

const KEEP_ALIVE_MS = 60_000;

/** A connection to one broker. After any failure but a broker's own answer, it is closed for good. */
export class BrokerLink {
  readonly address: string;
  isClosed = false;
  private readonly settings: LinkSettings;
  private readonly broker: Broker;
  private readonly sockets = new Set<Socket>();
  private readonly waiting = new Set<(fault: KafkaFault) => void>();
  private stage: Stage = "connecting";
  private connected: Promise<void> | undefined;

  constructor(settings: LinkSettings, address: string) {
    const { connection, tokens } = settings;
    const colon = address.lastIndexOf(":");
    const [host, port] = [address.slice(0, colon), Number(address.slice(colon + 1))];
    this.address = address;
    this.settings = settings;
    const sasl = connection.sasl && { ...connection.sasl, oauthBearerProvider: tokens };
    this.broker = createBroker({ host, port, sasl }, (onConnect) => this.openSocket(host, port, onConnect));
  }

  /** Fails with a `KafkaFault`. It has no time limit of its own: closing the link ends it. */
  call<Result>(request: (broker: Broker) => Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (this.isClosed) throw new KafkaFault(`the connection to Kafka at ${this.address} has closed`, true);
      this.waiting.add(reject);
      this.connected ??= this.broker.connect();
      this.connected
        .then(() => request(this.broker))
        .then(resolve, (error) => {
          const fault = faultOf(error, { ...this.settings, address: this.address, stage: this.stage });
          reject(fault);
          if (fault.type === undefined || fault.type === "SASL_AUTHENTICATION_FAILED") this.close(fault);
        })
        .finally(() => this.waiting.delete(reject));
    });
  }

  /** Ends the calls under way at once. */
  close(cause: KafkaFault = new KafkaFault(`Kafka at ${this.address} does not answer`, true)): void {
    this.isClosed = true;
    for (const reject of this.waiting) reject(cause);
    for (const socket of this.sockets) socket.destroy(cause);
  }

  private openSocket(host: string, port: number, onConnect: () => void): Socket {
    if (this.isClosed) throw new Error("the link has closed");
    const { tls } = this.settings.connection;
    const onOpen = (): void => {
      this.stage = "open";
      onConnect();
    };
    this.stage = "connecting";
    const socket = tls
      ? connectTls({ host, port, ...(!isIP(host) && { servername: host }), ...tls }, onOpen)
      : connect({ host, port }, onOpen);
    if (tls) socket.once("connect", () => Object.assign(this, { stage: "handshaking" }));
    this.sockets.add(socket.setKeepAlive(true, KEEP_ALIVE_MS).setNoDelay(true));
    return socket.once("close", () => this.sockets.delete(socket));
  }
}

/** The links of one user, by address. A broker answers a connection's requests in order, so a slow one holds up the rest. */
export class Links {
  isClosed = false;
  private readonly settings: LinkSettings;
  private readonly links = new Map<string, BrokerLink>();

  constructor(settings: LinkSettings) {
    this.settings = settings;
  }

  to(address: string): BrokerLink {
    if (this.isClosed) throw stopping();
    const known = this.links.get(address);
    const link = known && !known.isClosed ? known : new BrokerLink(this.settings, address);
    this.links.set(address, link);
    return link;
  }

  close(): void {
    this.isClosed = true;
    for (const link of this.links.values()) link.close(stopping());
  }
}

function stopping(): KafkaFault {
  return new KafkaFault("the link to Kafka is closing", false);
}
