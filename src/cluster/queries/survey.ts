import { openTracks } from "../../joins/approach/plan.js";
import type { ColumnTypes, QueryContext } from "../../joins/context.js";
import { type Sketch, sketchTask } from "../../joins/probes/sketch.js";
import { fieldsTask, noSuchField } from "../../joins/relation/fields.js";
import { itemFields } from "../../joins/sources/items.js";
import { fieldsRead, openSource } from "../../joins/sources/open.js";
import { includedColumns, type PairQuery, type SideName } from "../../joins/sources/side.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import { type Pages, unitedColumns } from "./rows.js";
import type { Part, Scope } from "./scope.js";

export type JoinQuery = ParsedQuery<"knn" | "join" | "closestApproach">;

/** What one node has of one side of a join. */
type Survey = {
  items: number;
  fields: string[];
  /** Those of the fields that the query reads which some item has. */
  found: string[];
  columns: ColumnTypes;
};

/** One row: a sketch if a size is given for it, and else a `Survey`. */
export async function* survey(
  context: QueryContext,
  query: JoinQuery,
  { sideName = "right", sketchSize: size }: Part,
): Pages {
  if (query.type === "closestApproach") {
    const items = await openTracks(query, sideName, context).load();
    return yield [{ sketch: await context.run(sketchTask, { items, size: size ?? 1, areTracks: true }) }];
  }
  const side = await openSource(query, sideName, context).load();
  const { items, tables } = side;
  if (size !== undefined) return yield [{ sketch: await context.run(sketchTask, { items, size, areTracks: false }) }];
  const found = await context.run(fieldsTask, { set: { items, tables }, fields: fieldsRead(query, sideName) });
  const columns = includedColumns(query.include ?? [], sideName, [side]);
  yield [{ items: items.count, fields: itemFields(side), found, columns } satisfies Survey];
}

async function soleRow<Row>(pages: Pages): Promise<Row> {
  const rows: object[] = [];
  for await (const page of pages) rows.push(...page);
  return rows[0] as Row;
}

export async function sketchOf(scope: Scope, node: number, query: JoinQuery, sketchSize: number): Promise<Sketch> {
  return (await soleRow<{ sketch: Sketch }>(scope.ask(node, query, { step: "survey", sketchSize }).pages)).sketch;
}

/** Refuses a field that no item on any node has, and gives the columns that `include` adds for a side. */
export async function surveySide(scope: Scope, query: PairQuery, sideName: SideName): Promise<ColumnTypes> {
  const [fields, { include = [] }] = [fieldsRead(query, sideName), query];
  if (fields.length === 0 && !include.includes("props")) return includedColumns(include, sideName, []);
  const surveys = await Promise.all(
    scope
      .holdersOf(query[sideName])
      .map((node) => soleRow<Survey>(scope.ask(node, query, { step: "survey", sideName }).pages)),
  );
  const lacking = fields.find((field) => !surveys.some(({ found }) => found.includes(field)));
  if (lacking !== undefined && surveys.some(({ items }) => items > 0))
    throw noSuchField(sideName, lacking, [...new Set(surveys.flatMap((one) => one.fields))].sort());
  return unitedColumns(surveys.map(({ columns }) => columns));
}
