// npm run kafka [-- PORT] [--brokers 3]: a throwaway Kafka to try Wakeline against.
import { parseArgs } from "node:util";
import { hasJava, startBrokers } from "./broker.js";

try {
  const { values, positionals } = parseArgs({ options: { brokers: { type: "string" } }, allowPositionals: true });
  const [count, port] = [Number(values.brokers ?? 1), Number(positionals[0] ?? 9092)];
  if (![1, 3, 5].includes(count)) throw new Error("--brokers must be 1, 3 or 5.");
  if (!hasJava()) throw new Error("Kafka needs Java 17 or later on the PATH.");
  const kafka = await startBrokers({ count, port, settings: { "num.partitions": 6 } });
  console.error(`Kafka is listening on ${kafka.address}. Ctrl-C stops it and removes its data.`);
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => kafka.stop());
} catch (error) {
  console.error(error.message);
  process.exit(1);
}
