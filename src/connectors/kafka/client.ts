import { setTimeout as sleep } from "node:timers/promises";
import { sharingNextRun } from "../retries.js";
import { type LinkSettings, Links } from "./broker-link.js";
import { KafkaFault, protocolFault } from "./faults.js";
import { type Broker, errorOfCode, type Metadata, requestWhole } from "./kafkajs.js";
import { tokenSource } from "./oauth.js";
import type { Connection, Partition } from "./options.js";

/** How long one broker has to answer before the next is asked too, and before it is given up. */
const [ASK_NEXT_MS, GIVE_UP_MS] = [400, 8000];
const LEAST_REFRESH_GAP_MS = 30;
const UNKNOWN_TOPIC = 3;

/**
 * Knows the brokers of one Kafka cluster, and which of them leads each partition. It asks the broker that answered last,
 * and others too if that is slow, so that no dead or paused one holds anything up.
 */
export class KafkaClient {
  readonly settings: LinkSettings;
  /** Resolves once what is known is newer than the call. */
  readonly refresh = sharingNextRun(() => this.fetchMetadata());
  private readonly links: Links;
  private addresses = new Map<number, string>();
  private readonly topics = new Map<string, Metadata["topicMetadata"][number] | undefined>();
  private lastAnswered: string | undefined;
  private controllerId = -1;
  private refreshedMs = 0;

  constructor(connection: Connection) {
    const { sasl } = connection;
    const tokens = sasl?.oauth && tokenSource(sasl.username, sasl.password, sasl.oauth);
    this.settings = { connection, tokens, hasWorked: false };
    this.links = new Links(this.settings);
  }

  /** The ids of the brokers that Kafka takes to be alive. */
  get brokerIds(): number[] {
    return [...this.addresses.keys()];
  }

  /** The broker that takes changes to topics. */
  async controller(): Promise<{ id: number; address: string }> {
    await this.refresh();
    const address = this.addresses.get(this.controllerId);
    if (!address) throw new KafkaFault("Kafka has no controller", true, "NOT_CONTROLLER");
    return { id: this.controllerId, address };
  }

  isAlive(address: string): boolean {
    return [...this.addresses.values()].includes(address);
  }

  /** As it is now; 0 for a topic that does not exist. */
  async partitionCount(topic: string): Promise<number> {
    if (!this.topics.has(topic)) this.topics.set(topic, undefined);
    await this.refresh();
    return this.topics.get(topic)?.topicErrorCode === UNKNOWN_TOPIC ? 0 : (await this.partitionsOf(topic)).length;
  }

  /** As last heard. Throws if the topic does not exist. */
  async partitionsOf(topic: string): Promise<Metadata["topicMetadata"][number]["partitionMetadata"]> {
    if (!this.topics.get(topic)) {
      this.topics.set(topic, undefined);
      await this.refresh();
    }
    const { topicErrorCode = UNKNOWN_TOPIC, partitionMetadata = [] } = this.topics.get(topic) ?? {};
    if (topicErrorCode === 0) return partitionMetadata;
    const error = errorOfCode(topicErrorCode);
    throw protocolFault({ ...error, message: `the topic ${topic}: ${error.message}` });
  }

  /** The address of a partition's leader, as last heard. */
  async leaderOf({ topic, partition }: Partition): Promise<string> {
    const found = (await this.partitionsOf(topic)).find(({ partitionId }) => partitionId === partition);
    const address = found && this.addresses.get(found.leader);
    if (address) return address;
    const [lack, type] = found ? ["leader for", "LEADER_NOT_AVAILABLE"] : ["partition", "UNKNOWN_TOPIC_OR_PARTITION"];
    throw new KafkaFault(`Kafka has no ${lack} ${topic}/${partition}`, true, type);
  }

  /** Has the brokers create a topic, if they are set up to do that on demand. */
  async askFor(topic: string): Promise<void> {
    await this.askAny((broker) => requestWhole(broker, "Metadata", { topics: [topic], allowAutoTopicCreation: true }));
  }

  /** For a request that any broker can answer, and that may safely go to several. */
  askAny<Result>(request: (broker: Broker) => Promise<Result>): Promise<Result> {
    const { brokers: seeds } = this.settings.connection;
    const candidates = [...new Set([this.lastAnswered ?? seeds[0], ...this.addresses.values(), ...seeds])];
    return new Promise((resolve, reject) => {
      const faults = new Map<string, KafkaFault>();
      let [asked, isSettled] = [0, false];
      const askNext = (): void => {
        if (isSettled || asked === candidates.length) return;
        const address = candidates[asked++];
        const slow = setTimeout(askNext, ASK_NEXT_MS);
        this.askOne(address, request)
          .finally(() => clearTimeout(slow))
          .then(
            (result) => {
              if (!isSettled) this.lastAnswered = address;
              isSettled = true;
              resolve(result);
            },
            (fault: KafkaFault) => {
              faults.set(address, fault);
              // An error that a broker answers with is an answer too.
              isSettled ||= fault.type !== undefined || faults.size === candidates.length;
              if (isSettled) reject(fault.type === undefined ? faults.get(seeds[0]) : fault);
              else askNext();
            },
          );
      };
      askNext();
    });
  }

  close(): void {
    this.links.close();
  }

  private async askOne<Result>(address: string, request: (broker: Broker) => Promise<Result>): Promise<Result> {
    const link = this.links.to(address);
    const timer = setTimeout(() => link.close(), GIVE_UP_MS);
    const result = await link.call(request).finally(() => clearTimeout(timer));
    this.settings.hasWorked = true;
    return result;
  }

  private async fetchMetadata(): Promise<void> {
    const waitMs = this.refreshedMs + LEAST_REFRESH_GAP_MS - performance.now();
    if (waitMs > 0) await sleep(waitMs);
    this.refreshedMs = performance.now();
    const topics = [...this.topics.keys()];
    const { brokers, controllerId, topicMetadata } = await this.askAny((broker) =>
      requestWhole<Metadata>(broker, "Metadata", { topics, allowAutoTopicCreation: false }),
    );
    this.addresses = new Map(brokers.map(({ nodeId, host, port }) => [nodeId, `${host}:${port}`]));
    this.controllerId = controllerId;
    // Asking for no topic gives them all.
    for (const one of topicMetadata) if (this.topics.has(one.topic)) this.topics.set(one.topic, one);
  }
}
