import { Counter, exponentialBuckets, Gauge, Histogram, Registry } from "prom-client";

export type Samples = number | [labels: Record<string, string>, value: number][];

/** Declares series in one registry. Each name is led by `wakeline_`. */
export class Series {
  readonly registry = new Registry();
  private readonly preparations: (() => void)[] = [];

  beforeScrape(prepare: () => void): void {
    this.preparations.push(prepare);
  }

  async scrape(): Promise<{ contentType: string; text: string }> {
    for (const prepare of this.preparations) prepare();
    return { contentType: this.registry.contentType, text: await this.registry.metrics() };
  }

  counter(name: string, help: string, labelNames: string[] = []): Counter {
    return new Counter(this.named(name, help, labelNames));
  }

  seconds(name: string, help: string, labelNames: string[] = []): Histogram {
    return new Histogram({ ...this.named(name, help, labelNames), buckets: exponentialBuckets(0.000125, 2, 20) });
  }

  /** Read at each scrape: a counter if its name says so, and else a gauge. */
  sampled(name: string, help: string, read: () => Samples, labelNames: string[] = []): void {
    const metric: Counter | Gauge = new (name.endsWith("_total") ? Counter : Gauge)({
      ...this.named(name, help, labelNames),
      collect() {
        const samples = read();
        metric.reset();
        for (const [labels, value] of typeof samples === "number" ? [[{}, samples] as const] : samples)
          metric.inc(labels, value);
      },
    });
  }

  private named(name: string, help: string, labelNames: string[]) {
    return { name: `wakeline_${name}`, help, labelNames, registers: [this.registry] };
  }
}

export function labelled(label: string, values: Record<string, number>): Samples {
  return Object.entries(values).map(([key, value]) => [{ [label]: key }, value]);
}
