// Plain kafkajs clients, with which tests and benchmarks stand in for other people's programs.
import kafkajs from "kafkajs";

export function plainKafka(brokers) {
  return new kafkajs.Kafka({ brokers, retry: { retries: 10 }, logLevel: kafkajs.logLevel.NOTHING });
}

/** Partitions as Java producers do. */
export function plainProducer(kafka, config) {
  return kafka.producer({ createPartitioner: kafkajs.Partitioners.DefaultPartitioner, ...config });
}
