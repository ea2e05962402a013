import { fileURLToPath } from "node:url";
import { python, scratchDirectory, share } from "./peers.js";
import { command } from "./server.js";
import { collection, instants, START_MS, STEP_MS, smallPolygons, trackColumns } from "./workload.js";

export const [OBJECTS, STEPS] = [10_000, 1000];

/** What a function of peers/spark.py returns; nothing, and a word why, without Spark. */
export function onSpark(name, more) {
  const directory = scratchDirectory();
  const job = {
    command,
    package: fileURLToPath(new URL("../../python/src", import.meta.url)),
    ids: Array.from({ length: OBJECTS }, (_, object) => `v${object}`),
    layer: collection(smallPolygons()),
    ...{ objects: OBJECTS, steps: STEPS, startMs: START_MS, stepMs: STEP_MS, ...more },
  };
  share(directory, { job, ...trackColumns(instants(OBJECTS, STEPS), OBJECTS, STEPS) });
  const found = python("spark", name, directory);
  if (!found) console.log("Skipping Spark: the Python of BENCH_PYTHON lacks pyspark 4.0, httpx or websockets.");
  return found;
}
