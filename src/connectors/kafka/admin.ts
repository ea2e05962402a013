import type { ITopicConfig } from "kafkajs";
import { Channel } from "./channel.js";
import type { KafkaClient } from "./client.js";
import { isFault } from "./faults.js";
import { kafkajs } from "./kafkajs.js";

const { TOPIC, BROKER } = kafkajs.ConfigResourceTypes;
const CREATE_WITHIN_MS = 5000;

type Config = Record<string, string | undefined>;

async function withChannel<Result>(client: KafkaClient, work: (channel: Channel) => Promise<Result>): Promise<Result> {
  const channel = new Channel(client, CREATE_WITHIN_MS);
  return channel.persist(() => work(channel)).finally(() => channel.close());
}

/** Nothing, without the right to read it. Without a `topic`, it is a broker's. */
export async function configOf(client: KafkaClient, topic?: string): Promise<Config> {
  const { resources } = await withChannel(client, async (channel) => {
    const { id, address } = await client.controller();
    const resource = topic === undefined ? { type: BROKER, name: String(id) } : { type: TOPIC, name: topic };
    return channel.send(address, (broker) => broker.describeConfigs({ resources: [resource] }));
  }).catch((error) => (isFault(error) && error.type && !error.isPassing ? { resources: [] } : Promise.reject(error)));
  return Object.fromEntries(
    (resources[0]?.configEntries ?? []).map(({ configName, configValue }) => [configName, configValue]),
  );
}

/** A topic that exists is left as it is. */
export async function createTopic(client: KafkaClient, topic: ITopicConfig): Promise<void> {
  await withChannel(client, async (channel) =>
    channel.send((await client.controller()).address, (broker) =>
      broker.createTopics({ topics: [topic], timeout: CREATE_WITHIN_MS }),
    ),
  ).catch((error) => isFault(error, "TOPIC_ALREADY_EXISTS") || Promise.reject(error));
}
