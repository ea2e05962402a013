import { Engine } from "../../engine/engine.js";
import { perform } from "../../engine/operations.js";
import type { ColumnTypes } from "../../joins/context.js";
import { planLocally } from "../../joins/planners.js";
import { badRequest, toWakelineError } from "../../protocol/errors.js";
import { LONGEST_TIMER_MS } from "../../protocol/time.js";
import { arrowEncoder } from "../../server/formats/arrow.js";
import { tableColumns } from "../../server/formats/formats.js";
import { describe, type Question } from "./description.js";
import { readFrame, writeFrame } from "./frames.js";
import { Lot } from "./lot.js";
import { readParcel } from "./parcels.js";

type Side = "left" | "right";
type Query = Record<string, unknown> & Partial<Record<Side, { fleet?: string }>>;

interface Order {
  query: Query;
  /** What each task must give, whatever its own fixes have. */
  columns: ColumnTypes;
}

const PARENT_EVERY_MS = 1000;

/** An engine that keeps its layers, and answers one query on each group of fixes that it is given. */
class TaskWorker {
  private readonly clock = { nowMs: Date.now() };
  // Fixes are read once, so no tick may come to merge and pack them.
  private readonly opening = Engine.open({ workers: 1 }, { now: () => this.clock.nowMs, tickMs: LONGEST_TIMER_MS });
  private readonly lots: Record<Side, Lot> = { left: new Lot(), right: new Lot() };

  async take(kind: string, body: Buffer): Promise<void> {
    const [engine, lot] = [await this.opening, this.lots[kind.toLowerCase() === "l" ? "left" : "right"]];
    if (kind === "l" || kind === "r") return void lot.parcels.push(readParcel(body));
    if (kind === "L" || kind === "R") lot.pack();
    else if (kind === "S") await this.setLayers(engine, JSON.parse(body.toString()));
    else await this.reply(engine, kind, JSON.parse(body.toString()));
    engine.memory.indexes.keepOnly(engine.state.immutableParts());
    engine.memory.reclaim(0);
    // Collecting takes a turn of the event loop, which the next read would block.
    await new Promise(setImmediate);
  }

  private async reply(engine: Engine, kind: string, message: Question & Order & { nowMs: number }): Promise<void> {
    this.clock.nowMs = message.nowMs;
    const result = kind === "D" ? await describe(engine, message) : await this.answer(engine, message);
    for (const fleet of [...engine.state.fleets.keys()]) await perform(engine, "deleteFleet", { fleet });
    await writeFrame("J", result);
  }

  close(): Promise<void> {
    return this.opening.then((engine) => engine.close());
  }

  private async setLayers(engine: Engine, texts: Record<string, string>): Promise<void> {
    for (const layer of [...engine.state.layers.keys()]) await perform(engine, "deleteLayer", { layer });
    for (const [layer, text] of Object.entries(texts)) {
      try {
        await perform(engine, "putFeatures", { layer, features: JSON.parse(text) });
      } catch (error) {
        throw (error instanceof SyntaxError ? badRequest(error.message) : toWakelineError(error)).about(
          `the layer ${layer}`,
        );
      }
    }
  }

  /** Makes a fleet of each side's parcels, and gives the query that reads those. */
  private load({ state }: Engine, query: Query): object {
    const { left, right } = this.lots;
    const makeFleet = (fleet: Side): void =>
      void state.apply({ kind: "restoreFleet", fleet, store: this.lots[fleet].toStore() });
    // Within one fleet, no object is its own closest, so both sides share a store.
    if (query.type === "closestApproach" && query.left?.fleet === query.right?.fleet) {
      const [ofLeft, ofRight] = [left, right].map(({ parcels }) => new Set(parcels.flatMap(({ ids }) => ids)));
      const isSame = ofLeft.size === ofRight.size && [...ofLeft].every((id) => ofRight.has(id));
      const sourceOf = (ids: Set<string>): object => ({ fleet: "left", ids: isSame ? undefined : [...ids] });
      for (const parcel of right.parcels.splice(0)) left.parcels.push(parcel);
      makeFleet("left");
      return { ...query, left: sourceOf(ofLeft), right: sourceOf(ofRight) };
    }
    makeFleet("left");
    makeFleet("right");
    const sourceOf = (side: Side): object | undefined =>
      query[side]?.fleet === undefined ? query[side] : { ...query[side], fleet: side };
    return "fleet" in query
      ? { ...query, fleet: "left" }
      : { ...query, left: sourceOf("left"), right: sourceOf("right") };
  }

  private async answer(engine: Engine, { query, columns }: Order): Promise<object> {
    const run = engine.manager.start(this.load(engine, query), undefined, (parsed, context) =>
      planLocally(parsed, { ...context, isPartial: true, showsMicrons: "microns" in columns }),
    );
    const encoder = arrowEncoder(tableColumns(columns));
    const schema = encoder.begin() as Uint8Array;
    const send = async (batch: string | Uint8Array): Promise<unknown> =>
      batch.length > 0 && writeFrame("A", Buffer.concat([schema, batch as Uint8Array]));
    for await (const chunk of run.chunks) await send(encoder.rows(chunk, false));
    await send(encoder.end({ rows: 0, ms: 0 }));
    return {};
  }
}

/**
 * Serves until its input ends, or until the first error. It takes `S` with the layers; `D` with a query to
 * describe; `l` and `r` with each side's fixes; `L` and `R` to pack those; and `Q` with their query.
 * It gives rows in `A`, and then `J`, or `E`.
 */
export async function serveTasks(): Promise<void> {
  const [worker, parent] = [new TaskWorker(), process.ppid];
  // Spark cancels a task by killing its Python, and a long query would not notice until its next row.
  setInterval(() => process.ppid === parent || process.exit(1), PARENT_EVERY_MS).unref();
  try {
    for (let frame = readFrame(); frame; frame = readFrame()) await worker.take(...frame);
  } catch (error) {
    await writeFrame("E", toWakelineError(error));
  } finally {
    await worker.close();
  }
}
