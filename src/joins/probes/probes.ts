import { sharedCopy } from "../../indexes/arrays.js";
import { NO_HEADING, NO_SPEED } from "../../indexes/trajectories/columns.js";
import { FixBuilder } from "../../indexes/trajectories/fix-builder.js";
import type { Probes } from "../context.js";
import { evenSpans, type Span } from "../object-plan.js";
import { asPointsIfPossible, ItemBuilder, type ItemSet, itemField, shapeAt } from "../sources/items.js";
import type { OpenSource, Side } from "../sources/side.js";
import { checkCancelled } from "../task.js";
import { extentOf, mayReach, type Sketch } from "./sketch.js";

export interface ProbeOrder extends ItemSet {
  /** Set when probes are tracks: probe p has the items `starts[p]..starts[p + 1]`. */
  starts: Uint32Array | undefined;
  fields: string[];
  span: Span;
  /** For each probe of the span. */
  boundsMm: Float64Array | undefined;
  /** Leaves out probes that cannot come within their bound, or else `metres`, and `apartMs` of the sketch. */
  within: { sketch: Sketch; metres: number; apartMs: number } | undefined;
}

/** Probes are held against a sketch in runs, about this many to a span. */
const RUNS = 1 << 13;

function reachingProbes({ items, starts, span, boundsMm, within }: ProbeOrder): number[] {
  const probes: number[] = [];
  for (const run of evenSpans(span.end - span.start, Math.max(1, (span.end - span.start) / RUNS))) {
    checkCancelled();
    const [start, end] = [run.start, run.end].map((at) => (starts ? starts[span.start + at] : span.start + at));
    if (start === end) continue;
    if (within) {
      const boundMm = boundsMm?.subarray(run.start, run.end).reduce((most, mm) => Math.max(most, mm));
      const metres = boundMm === undefined ? within.metres : boundMm / 1000;
      if (!mayReach(within.sketch, extentOf(items, { start, end }, starts !== undefined), metres, within.apartMs))
        continue;
    }
    for (let at = run.start; at < run.end; at++) probes.push(span.start + at);
  }
  return probes;
}

/** In place of `ids` it gives the owners that the items had. */
export function probesTask(order: ProbeOrder): () => Omit<Probes, "ids"> & { owners: number[] } {
  return () => {
    const { items, starts, fields, span, boundsMm } = order;
    const { owner, startMs, endMs, lonE7, latE7 } = items;
    const probes = reachingProbes(order).filter((probe) => !starts || starts[probe] < starts[probe + 1]);
    const readers = fields.map((field) => itemField(order, field));
    const [builder, table] = [new ItemBuilder(endMs !== undefined), new FixBuilder()];
    const owners: number[] = [];
    for (const probe of probes) {
      for (let item = starts ? starts[probe] : probe; item < (starts ? starts[probe + 1] : probe + 1); item++) {
        if (owners.at(-1) !== owner[item]) owners.push(owner[item]);
        if (endMs) builder.addShape(owners.length - 1, startMs[item], endMs[item], shapeAt(items, item), table.count);
        else builder.addPoint(owners.length - 1, startMs[item], lonE7[item], latE7[item], table.count);
        if (fields.length === 0) continue;
        readers.forEach((read, i) => {
          const value = read(item);
          if (value !== undefined) table.addProp(fields[i], value);
        });
        table.push(0, 0, 0, NO_SPEED, NO_HEADING);
      }
    }
    const nowhere = { time: new Float64Array(0), lonE7: new Int32Array(0), latE7: new Int32Array(0) };
    return {
      items: asPointsIfPossible(builder.finish()),
      owners,
      table: { ...table.view(), ...nowhere },
      boundsMm: boundsMm && sharedCopy(Float64Array.from(probes, (probe) => boundsMm[probe - span.start])),
    };
  };
}

/** Their properties and geometry stay with the node that owns them, which fills them into the rows. */
export function probeSource(probes: Probes): OpenSource {
  const { items, ids, table } = probes;
  const side: Side = {
    items,
    tables: [table],
    idOf: (owner) => ids[owner],
    props: () => ({}),
    geometry: () => ({ type: "GeometryCollection", geometries: [] }),
  };
  return { origin: { owner: probes, key: "probes" }, isFleeting: true, ids: () => ids, load: async () => side };
}
