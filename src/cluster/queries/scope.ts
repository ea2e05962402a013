import * as z from "zod";
import type { Answer, Probes, QueryContext } from "../../joins/context.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import type { Ownership } from "../group.js";
import type { Rows } from "./rows.js";

export const partShape = {
  /**
   * `scan` answers from the node's own data, with `probes` as the left side if there are any. `drive` finds the rows
   * of the node's own left items, with the help of all others. `survey` describes one side.
   */
  step: z.enum(["scan", "drive", "survey"]),
  probes: z.custom<Probes>().optional(),
  sideName: z.enum(["left", "right"]).optional(),
  sketchSize: z.int().positive().optional(),
  isDrawn: z.boolean().optional(),
  /** Only the number of rows is wanted. */
  isCounted: z.boolean().optional(),
};

/** One node's share of a query. */
export type Part = z.output<z.ZodObject<typeof partShape>>;

/** A query as it runs on one node, under one assignment of partitions. */
export interface Scope {
  readonly context: QueryContext;
  readonly ownership: Ownership;
  /** The nodes that hold a source's items. Every node has all features, so this one is enough for those. */
  holdersOf(source: { fleet: string } | object): number[];
  /** Has a node, which may be this one, answer a part. Nothing happens until the pages are read. */
  ask(node: number, query: ParsedQuery, part: Part): Rows;
  /** Answers from this node's own data, with `probes` as the left side if there are any. */
  scan(query: ParsedQuery, probes?: Probes): Answer;
}
