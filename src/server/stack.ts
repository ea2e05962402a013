import type { ClusterNode } from "../cluster/node.js";
import { allDuties } from "../connectors/duties.js";
import type { KafkaLink } from "../connectors/kafka/link.js";
import type { KafkaOptions } from "../connectors/kafka/options.js";
import type { MqttOptions, MqttSource } from "../connectors/mqtt/source.js";
import { Sinks } from "../connectors/sinks.js";
import { Engine } from "../engine/engine.js";
import { type Service, serviceOf } from "../engine/service.js";
import type { Internals, OpenOptions } from "../engine/settings.js";
import { badRequest } from "../protocol/errors.js";
import type { Logger } from "../protocol/logger.js";
import { shouldFollow } from "../replication/promotion.js";
import type { Upstream } from "../replication/replica.js";
import { Replication } from "../replication/replication.js";
import type { Capture } from "../storage/journal.js";
import type { Backend } from "./context.js";
import { createMetrics, type MetricSources } from "./metrics/metrics.js";

export interface StackOptions {
  engine: OpenOptions;
  /** With `advertise` too, the server is a node of a cluster. */
  kafka?: KafkaOptions;
  advertise?: string;
  restartGraceMs?: number;
  mqtt?: MqttOptions;
  replicaOf?: Upstream;
  /** The URL of a MapLibre style for the console. */
  mapStyle?: string;
  logger: Logger;
  internals?: Partial<Internals>;
}

interface Surroundings extends Pick<MetricSources, "sockets" | "followers"> {
  /** What the nodes of a cluster call each other with. */
  nodeToken: string | undefined;
  onSnapshot(capture: Capture): void;
}

/** An engine and all that works on it. A replica that starts afresh gets a new one, behind the same port. */
export class Stack {
  readonly engine: Engine;
  private readonly options: StackOptions;
  private node: ClusterNode | undefined;
  private kafka: KafkaLink | ClusterNode | undefined;
  private replication: Replication | undefined;
  private sinks: Sinks | undefined;
  private mqtt: MqttSource | undefined;

  private constructor(options: StackOptions, engine: Engine) {
    this.options = options;
    this.engine = engine;
  }

  /** `seed` is the data of a server that has no directory. */
  static async open(options: StackOptions, seed?: Capture): Promise<Stack> {
    const { logger, advertise, replicaOf } = options;
    const internals: Partial<Internals> = {
      logger,
      isClusterNode: advertise !== undefined,
      ...(replicaOf && { shouldFollow: (state, disk) => shouldFollow(replicaOf, state, disk) }),
      ...options.internals,
    };
    return new Stack(options, await Engine.open(options.engine, internals, seed));
  }

  async start({ nodeToken: token, onSnapshot, ...counts }: Surroundings): Promise<Backend> {
    const { engine, options } = this;
    const { advertise, logger, restartGraceMs } = options;
    if (options.kafka && advertise !== undefined) {
      const { ClusterNode } = await import("../cluster/node.js");
      this.kafka = this.node = new ClusterNode({ ...options.kafka, advertise, token, restartGraceMs }, engine, logger);
    } else {
      if (!engine.role.isReplica) await this.linkToKafka();
      this.replication = new Replication(engine, options.replicaOf, {
        onSnapshot,
        onPromoted: () => this.linkToKafka(),
      });
    }
    const { node, replication } = this;
    const service = node?.service ?? (replication as Replication).serving(serviceOf(engine));
    const duties = node?.duties ?? allDuties(engine);
    const sinks = new Sinks(engine, duties);
    this.sinks = sinks;
    if (options.mqtt) {
      const mqtt = new (await import("../connectors/mqtt/source.js")).MqttSource(options.mqtt, service, duties, logger);
      engine.ticks.streams.push(() => mqtt.status.state !== "consuming");
      this.mqtt = mqtt;
    }
    const [{ mqtt }, kafka] = [this, () => this.kafka?.status];
    return this.backendOf(service, { engine, node, replication, sinks, mqtt: mqtt?.status, kafka, ...counts });
  }

  /** With a `replacement`, that is stored in place of all the data. */
  async close(replacement?: Capture): Promise<void> {
    await Promise.all([this.sinks?.close(), this.mqtt?.close(), this.replication?.close()]);
    await this.kafka?.close();
    await this.engine.close(replacement);
  }

  private async linkToKafka(): Promise<void> {
    const { kafka, logger } = this.options;
    if (kafka) this.kafka = new (await import("../connectors/kafka/link.js")).KafkaLink(kafka, this.engine, logger);
  }

  private backendOf(service: Service, sources: MetricSources): Backend {
    const { engine, node, replication, kafka, mqtt } = sources;
    const metrics = createMetrics(sources);
    return {
      service,
      async capture() {
        if (node) throw badRequest("a node holds only its share, and Kafka holds all; back up the cluster's topics");
        return engine.capture();
      },
      metrics: () => metrics.scrape(),
      status: () => ({
        memory: { ...engine.memory.byKind(), limit: engine.memory.limitBytes },
        kafka: kafka(),
        mqtt,
        replication: replication?.status,
        archive: engine.archiver?.status,
        mapStyle: this.options.mapStyle,
      }),
      readiness() {
        (node ?? replication)?.checkReady();
        const { role, lagRecords, lagSeconds } = replication?.status ?? {};
        return role === "replica" ? { role, lagRecords, lagSeconds } : {};
      },
      standing: () => engine.role.standing,
      mapStyle: this.options.mapStyle,
      source: replication?.source,
    };
  }
}
