import { fileURLToPath } from "node:url";
import { classPathOf } from "../../scripts/kafka/jars.js";
import { atLeast, atMost, count, ms, mustBeClose, mustEqual, Table } from "../support/measure.js";
import { python, scratchDirectory, share } from "../support/peers.js";
import { command } from "../support/server.js";
import { collection, instants, START_MS, STEP_MS, smallPolygons, trackColumns } from "../support/workload.js";

const [OBJECTS, STEPS] = [10_000, 1000];
const SEDONA = ["org.apache.sedona:sedona-spark-shaded-4.0_2.13:1.8.0", "org.datasyslab:geotools-wrapper:1.8.0-33.1"];

export default async function () {
  const directory = scratchDirectory();
  const job = {
    command,
    package: fileURLToPath(new URL("../../python/src", import.meta.url)),
    jars: await classPathOf("sedona", SEDONA),
    ids: Array.from({ length: OBJECTS }, (_, object) => `v${object}`),
    layer: collection(smallPolygons()),
    ...{ objects: OBJECTS, steps: STEPS, startMs: START_MS, stepMs: STEP_MS },
  };
  share(directory, { job, ...trackColumns(instants(OBJECTS, STEPS), OBJECTS, STEPS) });
  const found = python("spark", "main", directory);
  if (!found) return console.log("Skipping Spark: the Python of BENCH_PYTHON lacks pyspark 4.0, httpx or websockets.");

  const joins = new Table("two executors of one core and 1 GiB", "rows", "Wakeline", "Sedona", "speed-up");
  for (const [label, { wakeline, sedona }, target] of [
    ["`enters`, 10M fixes, small polygons", found.enters, 5],
    ["the count of those fixes in each polygon", found.counts, 5],
    ["10 nearest, 10,000 × 10,000 fixes", found.knn, 3],
  ]) {
    mustEqual(wakeline.digest[0], sedona.digest[0], `rows of ${label}`);
    mustBeClose(wakeline.digest[1], sedona.digest[1], target === 3 ? 1e-4 : 0, label);
    joins.row(
      label,
      count(wakeline.digest[0]),
      ms(wakeline.ms),
      ms(sedona.ms),
      atLeast(sedona.ms / wakeline.ms, target),
    );
  }
  const { few, many } = found;
  mustBeClose(many.digest[1], 10 * few.digest[1], 1e-9, "distances of ten copies");
  const scale = new Table("each fix's nearest within 10 s", "1M fixes", "10M", "ratio");
  scale.row("Wakeline", ms(few.ms), ms(many.ms), atMost(many.ms / few.ms, 12));
  return [joins, scale];
}
