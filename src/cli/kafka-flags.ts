import { type Command, InvalidArgumentError } from "commander";
import { ownTopics } from "../cluster/topic-names.js";
import { type Connection, type KafkaOptions, type OAuthOptions, saslMechanisms } from "../connectors/kafka/options.js";
import { badRequest, show } from "../protocol/errors.js";
import { validate } from "../protocol/validate.js";
import { name } from "../protocol/values.js";
import { zoneNamed } from "../protocol/zones.js";
import { asSetting, list, optionalFile, readingOptions, secretOf, setting, time, webAddress } from "./flags.js";

export interface BrokerFlags {
  kafka?: string[];
  kafkaTls?: boolean;
  kafkaCa?: string;
  kafkaCert?: string;
  kafkaKey?: string;
  kafkaSasl?: (typeof saslMechanisms)[number];
  kafkaUsername?: string;
  kafkaPassword?: string;
  kafkaPasswordFile?: string;
  kafkaOauthUrl?: string;
  kafkaOauthScope?: string;
  kafkaOauthExtension?: string[];
}

export interface KafkaFlags
  extends BrokerFlags,
    Pick<KafkaOptions, "dateOrder" | "timezone" | "speedUnit" | "records"> {
  kafkaTopic?: string[];
  kafkaGroup: string;
  kafkaFrom: KafkaOptions["from"];
  kafkaEvents?: string;
  kafkaDeadLetters?: string;
  kafkaSchemaRegistry?: string;
  columns?: string;
  cluster?: boolean;
  advertise?: string;
}

export function withBrokerFlags(command: Command): Command {
  const options = [
    setting("--kafka <host:port,...>", "the brokers").argParser(list),
    setting("--kafka-tls", "speak TLS to the brokers"),
    setting("--kafka-ca <file>", "the authority that signed the brokers' certificates; implies --kafka-tls"),
    setting("--kafka-cert <file>", "a client certificate, with --kafka-key"),
    setting("--kafka-key <file>", "its private key"),
    setting("--kafka-sasl <mechanism>", "how to log in")
      .choices(saslMechanisms)
      .argParser((text) => text.toLowerCase()),
    setting("--kafka-username <name>", "the SASL user"),
    setting("--kafka-password <password>", "its password; better given by the variable or a file"),
    setting("--kafka-password-file <file>", "a file that holds the password"),
    setting(
      "--kafka-oauth-url <url>",
      "for oauthbearer: the token endpoint, where the user and password are the client's id and secret",
    ).argParser(webAddress),
    setting("--kafka-oauth-scope <scope>", "the scope to ask for"),
    setting(
      "--kafka-oauth-extension <key=value>",
      "a SASL extension, such as logicalCluster=lkc-123; may be repeated",
    ).argParser(list),
  ];
  return options.reduce((extended, option) => extended.addOption(option), command);
}

function nodeAddress(text: string): string {
  if (!/^(http|ws)s?:\/\//.test(text) || !URL.canParse(text) || /^(0\.0\.0\.0|\[::\])$/.test(new URL(text).hostname))
    throw new InvalidArgumentError("Give an address that the other nodes can reach, such as http://10.0.0.5:7420.");
  return text;
}

export function withKafkaFlags(command: Command): Command {
  const options = [
    setting(
      "--kafka-topic <topic[=fleet]>",
      "a topic of fixes, and its fleet if that has another name; may be repeated",
    ).argParser(list),
    setting("--kafka-group <group>", "the consumer group").default("wakeline"),
    setting("--kafka-from <where>", "where a topic never read before begins: earliest, latest or a time")
      .default("earliest")
      .argParser((text) => (text === "earliest" || text === "latest" ? text : time(text))),
    setting("--kafka-events <topic>", "publish the events of all watches to this topic"),
    setting("--kafka-dead-letters <topic>", "send unusable records to this topic, with the reason"),
    setting("--kafka-schema-registry <url>", "a schema registry, for Avro, Protobuf and JSON Schema records"),
    setting(
      "--columns <map>",
      "which field of a record fills which of a fix: lat:position.latitude, or for CSV id:1,t:2",
    ),
    ...readingOptions().map(asSetting),
    setting("--cluster", "share the data with the other servers of the consumer group"),
    setting("--advertise <url>", "with --cluster: where the other nodes reach this one").argParser(nodeAddress),
  ];
  return options.reduce((extended, option) => extended.addOption(option), withBrokerFlags(command));
}

export function connectionOf(flags: BrokerFlags): Connection {
  const {
    kafka: brokers = [],
    kafkaTls,
    kafkaCa,
    kafkaCert,
    kafkaKey,
    kafkaUsername: username,
    kafkaPasswordFile,
  } = flags;
  const odd = brokers.find((broker) => !/^[^/:]+:\d{1,5}$/.test(broker) || Number(broker.split(":")[1]) > 65_535);
  if (odd !== undefined) throw badRequest(`--kafka ${show(odd)} is no broker address; write host:port`);
  const tls =
    kafkaTls || kafkaCa || kafkaCert
      ? {
          ca: optionalFile("--kafka-ca", kafkaCa),
          cert: optionalFile("--kafka-cert", kafkaCert),
          key: optionalFile("--kafka-key", kafkaKey),
        }
      : undefined;
  const password = secretOf("--kafka-password-file", kafkaPasswordFile, flags.kafkaPassword);
  if (!flags.kafkaSasl && !flags.kafkaOauthUrl && !username && !password) return { brokers, tls };
  const mechanism = flags.kafkaSasl ?? (flags.kafkaOauthUrl ? "oauthbearer" : "plain");
  if (!saslMechanisms.includes(mechanism))
    throw badRequest(`--kafka-sasl ${show(mechanism)} is unknown; use one of ${saslMechanisms.join(", ")}`);
  if (!username || !password)
    throw badRequest("SASL needs --kafka-username, and a password in WAKELINE_KAFKA_PASSWORD or --kafka-password-file");
  return {
    brokers,
    tls,
    sasl: { mechanism, username, password, oauth: mechanism === "oauthbearer" ? oauthOf(flags) : undefined },
  };
}

function oauthOf({
  kafkaOauthUrl: tokenUrl,
  kafkaOauthScope: scope,
  kafkaOauthExtension = [],
}: BrokerFlags): OAuthOptions {
  if (!tokenUrl) throw badRequest("oauthbearer needs the token endpoint; add --kafka-oauth-url");
  const pairs = kafkaOauthExtension.map((pair) => {
    const [, key, value] = /^([A-Za-z]+)=(.+)$/.exec(pair) ?? [];
    if (!key)
      throw badRequest(`--kafka-oauth-extension ${show(pair)} is no pair; write key=value, with letters in the key`);
    return [key, value];
  });
  return { tokenUrl, scope, extensions: Object.fromEntries(pairs) };
}

function checkClusterFlags(flags: KafkaFlags): void {
  const { cluster, advertise, kafka, kafkaGroup, kafkaTopic = [], kafkaEvents, kafkaDeadLetters } = flags;
  if (!cluster && advertise) throw badRequest("--advertise is for a node of a cluster; add --cluster");
  if (!cluster) return;
  if (!kafka?.length) throw badRequest("a cluster runs on Kafka; add --kafka HOST:PORT");
  if (!advertise)
    throw badRequest("--cluster needs the address at which the other nodes reach this one; add --advertise URL");
  if (!/^[\w.-]{1,200}$/.test(kafkaGroup))
    throw badRequest(
      `--kafka-group ${show(kafkaGroup)} names the cluster's topics; use letters, digits, '.', '_' or '-'`,
    );
  const fleets = kafkaTopic.map((pair) => pair.split("=").at(-1));
  const twice = fleets.find((fleet, i) => fleets.indexOf(fleet) !== i);
  if (twice !== undefined) throw badRequest(`two topics feed the fleet ${show(twice)}; in a cluster a fleet has one`);
  const named = [...kafkaTopic.map((pair) => pair.split("=")[0]), kafkaEvents, kafkaDeadLetters];
  const own = Object.values(ownTopics(kafkaGroup)).find((topic) => named.includes(topic));
  if (own !== undefined)
    throw badRequest(`${show(own)} is one of the cluster's own topics; name another, or choose another --kafka-group`);
}

export function kafkaOptionsOf(flags: KafkaFlags): KafkaOptions | undefined {
  const {
    kafka,
    kafkaTopic = [],
    kafkaEvents: eventsTopic,
    kafkaDeadLetters: deadLettersTopic,
    kafkaSchemaRegistry: schemaRegistry,
  } = flags;
  checkClusterFlags(flags);
  if (!kafka?.length) {
    if (kafkaTopic.length > 0 || eventsTopic)
      throw badRequest("--kafka-topic and --kafka-events need the brokers; add --kafka HOST:PORT");
    return undefined;
  }
  if (kafkaTopic.length === 0 && !eventsTopic && !flags.cluster)
    throw badRequest("--kafka needs something to do; add --kafka-topic or --kafka-events");
  const topics = new Map<string, string>();
  for (const [topic, fleet = topic] of kafkaTopic.map((pair) => pair.split("="))) {
    if (topics.has(topic)) throw badRequest(`--kafka-topic names ${show(topic)} twice; a topic feeds one fleet`);
    if (topic === eventsTopic || topic === deadLettersTopic)
      throw badRequest(`the topic ${show(topic)} would be both read and written; use two`);
    topics.set(topic, validate(name, fleet, "the fleet of --kafka-topic TOPIC=FLEET"));
  }
  if (schemaRegistry && !(/^https?:/.test(schemaRegistry) && URL.canParse(schemaRegistry)))
    throw badRequest("--kafka-schema-registry is no http or https address");
  if (flags.timezone !== undefined) zoneNamed(flags.timezone);
  return {
    ...connectionOf(flags),
    topics,
    group: flags.kafkaGroup,
    from: flags.kafkaFrom,
    columns: flags.columns,
    dateOrder: flags.dateOrder,
    timezone: flags.timezone,
    speedUnit: flags.speedUnit,
    records: flags.records,
    eventsTopic,
    deadLettersTopic,
    schemaRegistry,
  };
}
