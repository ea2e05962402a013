import { deepStrictEqual } from "node:assert";

export function median(values) {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

export function percentile(values, share) {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length * share)];
}

/** Milliseconds that `work` takes, and what it gives. */
export async function timed(work) {
  const began = performance.now();
  const result = await work();
  return { ms: performance.now() - began, result };
}

/** The median of `runs` runs after `warmups`, and the result of each run. `work` is told which run it is. */
export async function repeated(runs, work, warmups = 1) {
  for (let run = 0; run < warmups; run++) await work(runs + run);
  const all = [];
  for (let run = 0; run < runs; run++) all.push(await timed(() => work(run)));
  return { ms: median(all.map(({ ms }) => ms)), results: all.map(({ result }) => result) };
}

/** Each side of a comparison runs once cold, and then this many times. */
export const WARM_RUNS = 3;

/** `index` and the first `work` are on the cold clock. `work` is told which run it is, and `result` is the first one's. */
export async function coldAndWarm(index, work) {
  const cold = await timed(async () => {
    await index();
    return work(0);
  });
  const warm = await repeated(WARM_RUNS, (run) => work(run + 1), 0);
  return { coldMs: cold.ms, ms: warm.ms, result: cold.result };
}

export const bothTimes = (run) => (run ? `${figure(run.coldMs)} / ${ms(run.ms)}` : "skipped: absent");

/** A benchmark whose sides disagree has measured nothing. */
export function mustEqual(found, expected, what) {
  deepStrictEqual(found, expected, `${what}: ${JSON.stringify(found)} is not ${JSON.stringify(expected)}`);
}

export function mustBeClose(found, expected, share, what) {
  if (!(Math.abs(found - expected) <= Math.abs(expected) * share))
    throw new Error(`${what}: ${found} is not within ${share} of ${expected}`);
}

export const count = (value) => Math.round(value).toLocaleString("en-US");
export const figure = (value) => (value >= 100 ? count(value) : value.toPrecision(value >= 10 ? 3 : 2));
export const ms = (value) => `${figure(value)} ms`;
export const times = (ratio) => `${figure(ratio)}×`;
export const percent = (share) => `${Math.round(share * 100)} %`;

export const atLeast = (value, target, show = times) =>
  `${show(value)} (target ≥ ${show(target)}${value >= target ? "" : ", **missed**"})`;
export const atMost = (value, target, show = times) =>
  `${show(value)} (target ≤ ${show(target)}${value <= target ? "" : ", **missed**"})`;

/** Collects one Markdown table, printing each row as it comes. */
export class Table {
  constructor(...header) {
    this.lines = [];
    console.log();
    this.row(...header);
    this.row(...header.map(() => "---"));
  }

  row(...cells) {
    console.log(this.lines[this.lines.push(`| ${cells.join(" | ")} |`) - 1]);
  }

  toString() {
    return this.lines.join("\n");
  }
}
