import { atMost, count, figure, mustEqual, Table } from "../support/measure.js";
import { OBJECTS, onSpark, STEPS } from "../support/spark.js";

const [DAYS, ASKING_STEPS, TRACK_FIXES] = [30, 5, 365 * 86_400];
/** What Spark's own row of an id, a time and a place takes. */
const ROW_BYTES = 48;

export default async function () {
  const found = onSpark("beyond_memory", { days: DAYS, askingSteps: ASKING_STEPS, trackFixes: TRACK_FIXES });
  if (!found) return;
  const [day, tenth, all] = found.runs;
  const table = new Table(
    "two executors of one core and 512 MiB",
    "as Spark's rows",
    "time",
    "a task outside the JVM, at most",
  );
  const add = (label, fixes, { ms, peakBytes }, remark = "") =>
    table.row(
      label,
      `${figure((fixes * ROW_BYTES) / 2 ** 30)} GiB`,
      `${figure(ms / 1000)} s${remark}`,
      `${count(peakBytes / 2 ** 20)} MiB`,
    );
  mustEqual(day.digest[0], 3 * OBJECTS * ASKING_STEPS, "rows of one day");
  for (const [days, run] of [
    [DAYS / 10, tenth],
    [DAYS, all],
  ]) {
    mustEqual(
      run.digest,
      day.digest.map((sum) => sum * days),
      `the digest of ${days} equal days`,
    );
    const [lefts, rights] = [days * OBJECTS * ASKING_STEPS, days * OBJECTS * STEPS];
    const label = `3 nearest vehicles within a minute, ${count(lefts)} × ${rights / 1e6}M fixes`;
    add(label, rights, run, run === all ? `, ${atMost(all.ms / tenth.ms, 12)} as long` : "");
  }
  add("visits of one object with a fix each second for a year", TRACK_FIXES, found.track);
  return [table];
}
