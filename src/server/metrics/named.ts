// The series that have a user's name for a label. The first so many names of a kind get their own, and the rest share one.
import type { Counter } from "prom-client";
import type { Sinks } from "../../connectors/sinks.js";
import type { Engine } from "../../engine/engine.js";
import { describeSink } from "../../engine/state/sinks.js";
import { limits } from "../../protocol/limits.js";
import type { SinkInfo } from "../../protocol/sinks.js";
import type { Samples, Series } from "./series.js";

/** No name begins like this. */
const OTHERS = "_other";

/** The names of one kind that have series of their own. A name gives up its place when it no longer exists. */
class Labels {
  private readonly own = new Set<string>();
  private readonly existing: () => ReadonlyMap<string, unknown>;

  constructor(existing: () => ReadonlyMap<string, unknown>) {
    this.existing = existing;
  }

  of(name: string): string {
    if (!this.own.has(name) && this.own.size < limits.labelValues && this.existing().has(name)) this.own.add(name);
    return this.own.has(name) ? name : OTHERS;
  }

  /** Gives the names that have gone. */
  prune(): string[] {
    return [...this.own].filter((name) => !this.existing().has(name) && this.own.delete(name));
  }

  /** A sample for each label, of which the shared one is a sum. */
  samples<Value>(label: string, values: Iterable<[string, Value]>, read: (value: Value) => number): Samples {
    const sums = new Map<string, number>();
    for (const [name, value] of values) sums.set(this.of(name), (sums.get(this.of(name)) ?? 0) + read(value));
    return Array.from(sums, ([name, sum]) => [{ [label]: name }, sum]);
  }
}

/** Keeps counters to the names that exist. Each of those has its `zeros` from the start, so that one that stays silent shows. */
function keepInStep(
  series: Series,
  label: string,
  existing: () => ReadonlyMap<string, unknown>,
  zeros: [counter: Counter, labels: Record<string, string>][],
  others: [counter: Counter, labels: Record<string, string>][] = [],
): Labels {
  const labels = new Labels(existing);
  series.beforeScrape(() => {
    for (const name of labels.prune())
      for (const [counter, rest] of [...zeros, ...others]) counter.remove({ [label]: name, ...rest });
    for (const name of existing().keys())
      for (const [counter, rest] of zeros) counter.inc({ [label]: labels.of(name), ...rest }, 0);
  });
  return labels;
}

export function countByFleet(
  series: Series,
  engine: Engine,
  fleets: () => ReadonlyMap<string, unknown>,
  reasons: readonly string[],
): void {
  const accepted = series.counter("fleet_fixes_total", "Fixes accepted, by fleet.", ["fleet"]);
  const rejected = series.counter("fleet_fixes_rejected_total", "Fixes rejected, by fleet and reason.", [
    "fleet",
    "reason",
  ]);
  const labels = keepInStep(
    series,
    "fleet",
    fleets,
    [[accepted, {}]],
    reasons.map((reason) => [rejected, { reason }]),
  );
  engine.on("write", ({ rejections }, result, name) => {
    const fleet = labels.of(name);
    if (result.accepted > 0) accepted.inc({ fleet }, result.accepted);
    for (const [reason, count] of Object.entries(rejections)) rejected.inc({ fleet, reason }, count);
  });
}

export function countByWatch(series: Series, { state: { watches } }: Engine): void {
  const labels = keepInStep(series, "watch", () => watches.byName, []);
  const help = "Events so far, by watch. Every node of a cluster counts all of them.";
  series.sampled("watch_events_total", help, () => labels.samples("watch", watches.byName, ({ log }) => log.end), [
    "watch",
  ]);
}

export function countBySink(series: Series, { state, sinkProgress }: Engine, sinks: Sinks): void {
  const counters = {
    delivered: series.counter("sink_events_total", "Events delivered, by sink.", ["sink"]),
    failed: series.counter("sink_failures_total", "Tries that failed, by sink.", ["sink"]),
    gap: series.counter("sink_incidents_total", "Times that events were gone before a sink had them.", ["sink"]),
  };
  const labels = keepInStep(
    series,
    "sink",
    () => state.sinks,
    Object.values(counters).map((counter) => [counter, {}]),
  );
  sinks.on("outcome", (name, outcome, events) =>
    counters[outcome].inc({ sink: labels.of(name) }, outcome === "delivered" ? events : 1),
  );
  const ofDelivered = (read: (info: Omit<SinkInfo, "name">) => number) => (): Samples =>
    labels.samples(
      "sink",
      [...state.sinks].filter(([name]) => sinks.has(name)),
      (sink) => read(describeSink(sink.definition, sinkProgress.get(sink.token) ?? sink, state.watches)),
    );
  series.sampled(
    "sink_lag_events",
    "Events that wait, by sink, on the server that delivers it.",
    ofDelivered(({ lag }) => lag),
    ["sink"],
  );
  series.sampled(
    "sink_failing",
    "1 while a sink's last try has failed.",
    ofDelivered((info) => Number(info.state === "retrying")),
    ["sink"],
  );
}
