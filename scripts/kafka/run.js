// npm run kafka [-- PORT]: a throwaway broker to try Wakeline against.
import { hasJava, startBroker } from "./broker.js";

try {
  if (!hasJava()) throw new Error("Kafka needs Java 17 or later on the PATH.");
  const broker = await startBroker({ port: Number(process.argv[2] ?? 9092), settings: { "num.partitions": 6 } });
  console.error(`Kafka is listening on ${broker.address}. Ctrl-C stops it and removes its data.`);
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => broker.stop());
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
