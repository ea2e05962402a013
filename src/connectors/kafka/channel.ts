import { setTimeout as sleep } from "node:timers/promises";
import { Links } from "./broker-link.js";
import type { KafkaClient } from "./client.js";
import { isFault } from "./faults.js";
import type { Broker } from "./kafkajs.js";

/** How long a broker that Kafka takes to be alive has for a request, beyond any time that it was asked to wait. */
const ANSWER_WITHIN_MS = 30_000;
const CHECK_EVERY_MS = 1000;
const [FIRST_RETRY_MS, LAST_RETRY_MS] = [4, 500];

export const [GROUP, TRANSACTION] = [0, 1];

/** Sends requests on connections of its own, and follows leaders and coordinators as they move. */
export class Channel {
  readonly client: KafkaClient;
  private readonly links: Links;
  private readonly patienceMs: number;
  /** The address of each coordinator, by type and key, until a request fails. */
  private readonly coordinators = new Map<string, string>();

  /** For `patienceMs`, a failure that may pass leads to another try. */
  constructor(client: KafkaClient, patienceMs: number) {
    this.client = client;
    this.links = new Links(client.settings);
    this.patienceMs = patienceMs;
  }

  /**
   * One try. A paused or cut-off broker gives no error, so while it is silent the others are asked whether Kafka still
   * counts it in, and the request fails as soon as that is not so. `waitMs` is how long the broker may rightly wait.
   */
  async send<Result>(
    address: string,
    request: (broker: Broker) => Promise<Result>,
    waitMs: number = 0,
  ): Promise<Result> {
    const link = this.links.to(address);
    const began = performance.now();
    let isOver = false;
    const check = setInterval(async () => {
      if (performance.now() - began > waitMs + ANSWER_WITHIN_MS) link.close();
      await this.client.refresh().catch(() => {});
      if (!isOver && !this.client.isAlive(address)) link.close();
    }, CHECK_EVERY_MS);
    return link.call(request).finally(() => {
      isOver = true;
      clearInterval(check);
    });
  }

  /** Tries `attempt` again, with fresh knowledge of the brokers, for as long as its failures may pass. */
  async persist<Result>(attempt: () => Promise<Result>): Promise<Result> {
    const deadlineMs = performance.now() + this.patienceMs;
    for (let pauseMs = FIRST_RETRY_MS; ; pauseMs = Math.min(LAST_RETRY_MS, pauseMs * 1.5)) {
      try {
        return await attempt();
      } catch (error) {
        if (!isFault(error) || !error.isPassing || this.links.isClosed) throw error;
        const isLast = performance.now() + pauseMs > deadlineMs;
        // That one only says that the last transaction is still being finished, which takes a few milliseconds.
        if (error.type !== "CONCURRENT_TRANSACTIONS") {
          this.coordinators.clear();
          const refreshed = this.client.refresh().catch(() => {});
          if (!isLast) await refreshed;
        }
        if (isLast) throw error;
        await sleep(pauseMs);
      }
    }
  }

  toCoordinator<Result>(
    type: number,
    key: string,
    request: (broker: Broker) => Promise<Result>,
    waitMs?: number,
  ): Promise<Result> {
    return this.persist(async () => this.send(await this.coordinatorOf(type, key), request, waitMs));
  }

  /** Ends the requests under way at once. */
  close(): void {
    this.links.close();
  }

  private async coordinatorOf(coordinatorType: number, groupId: string): Promise<string> {
    const known = this.coordinators.get(`${coordinatorType} ${groupId}`);
    if (known) return known;
    const { coordinator } = await this.client.askAny((broker) =>
      broker.findGroupCoordinator({ groupId, coordinatorType }),
    );
    const address = `${coordinator.host}:${coordinator.port}`;
    this.coordinators.set(`${coordinatorType} ${groupId}`, address);
    return address;
  }
}
