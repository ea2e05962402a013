import { Engine } from "../../engine/engine.js";
import { perform } from "../../engine/operations.js";
import type { ColumnTypes } from "../../joins/context.js";
import { planLocally } from "../../joins/planners.js";
import { toWakelineError, WakelineError } from "../../protocol/errors.js";
import { arrowEncoder } from "../../server/formats/arrow.js";
import { tableColumns } from "../../server/formats/formats.js";
import { describe, type Question } from "./description.js";
import { readFixes } from "./fixes.js";
import { readFrames, writeFrame } from "./frames.js";

type Side = "left" | "right";

interface Order {
  query: Record<string, unknown> & Partial<Record<Side, { fleet?: string }>>;
  /** What each task must give, whatever its own fixes have. */
  columns: ColumnTypes;
}

/** An engine that keeps its layers, and answers one query on each lot of fixes that it is given. */
class TaskWorker {
  private readonly clock = { nowMs: Date.now() };
  private readonly opening = Engine.open({ workers: 1 }, { now: () => this.clock.nowMs });
  private order: Order = { query: {}, columns: {} };
  /** For a closest approach within one fleet: the objects of each side, which are then kept in one store. */
  private sides: Record<Side, Set<string>> | undefined;

  async take(kind: string, body: Buffer): Promise<void> {
    const engine = await this.opening;
    if (kind === "l" || kind === "r") return this.addFixes(engine, kind === "l" ? "left" : "right", body);
    const message = JSON.parse(body.toString());
    if (kind === "S") await this.setUp(engine, message);
    else if (kind === "Q") await this.begin(engine, message);
    else {
      const result = kind === "D" ? await describe(engine, message as Question) : await this.answer(engine);
      for (const fleet of [...engine.state.fleets.keys()]) await perform(engine, "deleteFleet", { fleet });
      engine.memory.reclaim();
      await writeFrame("J", result);
    }
  }

  close(): Promise<void> {
    return this.opening.then((engine) => engine.close());
  }

  private async setUp(
    engine: Engine,
    { layers, nowMs }: { layers: Record<string, unknown>; nowMs: number },
  ): Promise<void> {
    this.clock.nowMs = nowMs;
    for (const [layer, features] of Object.entries(layers))
      await perform(engine, "putFeatures", { layer, features }).catch((error) => {
        throw toWakelineError(error).about(`the layer ${layer}`);
      });
  }

  private async begin(engine: Engine, order: Order): Promise<void> {
    const { type, left, right } = order.query;
    const isOneFleet = type === "closestApproach" && left?.fleet === right?.fleet;
    this.order = order;
    this.sides = isOneFleet ? { left: new Set(), right: new Set() } : undefined;
    for (const fleet of ["left", "right"]) await perform(engine, "putFleet", { fleet });
  }

  /** The driver has left out the rows that are no fixes, so a rejection is of a limit. */
  private async addFixes(engine: Engine, side: Side, body: Buffer): Promise<void> {
    const write = readFixes(body);
    if (write.errors.length > 0) throw new WakelineError("bad_request", write.errors[0].message);
    if (this.sides) for (const id of write.batch.ids) this.sides[side].add(id);
    await engine.write(this.sides ? "left" : side, write);
  }

  private async answer(engine: Engine): Promise<object> {
    const [{ query, columns }, { sides }] = [this.order, this];
    const isSame =
      sides?.left.size === sides?.right.size && [...(sides?.left ?? [])].every((id) => sides?.right.has(id));
    const sourceOf = (side: Side): object | undefined => {
      if (sides) return { fleet: "left", ids: isSame ? undefined : [...sides[side]] };
      return query[side]?.fleet === undefined ? query[side] : { ...query[side], fleet: side };
    };
    const own =
      "fleet" in query ? { ...query, fleet: "left" } : { ...query, left: sourceOf("left"), right: sourceOf("right") };
    const run = engine.manager.start(own, undefined, (parsed, context) =>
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
 * Serves until its input ends, or until the first error. It takes `S` with the layers and the clock; `D` with a query to
 * describe; and `Q` with a query, then `l` and `r` with each side's fixes, and then `G`. It gives rows in `A`, and then `J`, or `E`.
 */
export async function serveTasks(): Promise<void> {
  const worker = new TaskWorker();
  try {
    for await (const [kind, body] of readFrames(process.stdin)) await worker.take(kind, body);
  } catch (error) {
    await writeFrame("E", toWakelineError(error));
  } finally {
    await worker.close();
  }
}
