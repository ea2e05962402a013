import { classPathOf } from "../../scripts/kafka/jars.js";
import { atLeast, count, ms, mustBeClose, mustEqual, Table } from "../support/measure.js";
import { OBJECTS, onSpark, STEPS } from "../support/spark.js";

const SEDONA = ["org.apache.sedona:sedona-spark-shaded-4.0_2.13:1.8.0", "org.datasyslab:geotools-wrapper:1.8.0-33.1"];

export default async function () {
  const found = onSpark("against_sedona", { jars: await classPathOf("sedona", SEDONA) });
  if (!found) return;
  const joins = new Table("two executors of one core and 1 GiB", "rows", "Wakeline", "Sedona", "speed-up");
  for (const [label, { wakeline, sedona }, target, tolerance] of [
    ["`enters`, 10M fixes, small polygons", found.enters, 5, 0],
    ["the count of those fixes in each polygon", found.counts, 5, 0],
    ["10 nearest, 10,000 × 10,000 fixes", found.knn, 3, 1e-6],
  ]) {
    mustEqual(wakeline.digest[0], sedona.digest[0], `rows of ${label}`);
    mustBeClose(wakeline.digest[1], sedona.digest[1], tolerance, label);
    const speedUp = atLeast(sedona.ms / wakeline.ms, target);
    joins.row(label, count(wakeline.digest[0]), ms(wakeline.ms), ms(sedona.ms), speedUp);
  }
  mustEqual(found.handover.digest[1], OBJECTS * STEPS, "fixes handed over");
  joins.row("Spark handing the 10M fixes to Python, and no more", "", ms(found.handover.ms), "", "");
  return [joins];
}
