import type { VNode } from "preact";
import { useEffect, useMemo } from "preact/hooks";
import type { Query } from "../../client/index.js";
import { cellText, counted } from "../format.js";
import { shapesOf } from "../map/result-shapes.js";
import { laidOut } from "../model/examples.js";
import { report } from "../model/notices.js";
import type { Parts } from "../parts.js";
import { Bars } from "../widgets/charts.js";
import { useLoaded } from "../widgets/forms.js";
import { type Row, Table } from "../widgets/table.js";

/** A query without a limit of its own gets this one here. An export has every row. */
const MOST_ROWS = 10_000;
const MOST_BARS = 8;

async function save({ fetch }: Parts, text: string, format: string): Promise<void> {
  const href = URL.createObjectURL(await (await fetch(`v1/query?format=${format}`, text)).blob());
  Object.assign(document.createElement("a"), { href, download: `wakeline.${format}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** With its fence's name, its duration, and a column for each prop. */
function readable({ catalog }: Parts, query: Query, { props, ...row }: Row): Row {
  const { feature, start, end } = row;
  if (typeof feature === "string" && "layer" in query) row.feature = catalog.nameOf(query.layer, feature);
  if (typeof start === "number" && typeof end === "number") row.duration ??= end - start;
  return {
    ...row,
    ...Object.fromEntries(
      Object.entries(props ?? {}).map(([key, value]) => [key in row ? `props.${key}` : key, value]),
    ),
  };
}

/** The answer to the query whose JSON is `text`. Whatever it shows or exports is of that one. */
export function Result(parts: Parts & { text: string; run: number; measure: string | undefined }): VNode {
  const { db, view, text, run, measure } = parts;
  const { value, problem } = useLoaded(`${run} ${text}`, async (signal) => {
    const query: Query = { limit: MOST_ROWS, ...JSON.parse(text) };
    const { rows, stats } = await db.query(query, { signal });
    return { query, rows: rows as object[] as Row[], stats, ...(await shapesOf(parts, query, rows)) };
  });
  const rows = useMemo(() => value?.rows.map((row) => readable(parts, value.query, row)) ?? [], [value]);
  useEffect(() => {
    view.show("result", value?.shapes ?? []);
    // The nearest are of the middle of the map, which must then stay.
    if (value && !("near" in value.query)) view.frame(value.shapes);
    return () => view.show("result", []);
  }, [value]);
  if (!value)
    return (
      <p class={problem ? "error" : "empty"} role="status">
        {problem ?? "Running…"}
      </p>
    );
  const { stats, shading } = value;
  const labelOf = (row: Row): string =>
    ["id", "leftId", "rightId", "feature", "period"]
      .flatMap((field) => (field in row ? cellText(field, row[field]) : []))
      .join(" · ");
  const address = JSON.stringify(new URL(".", location.href).href.replace(/^http/, "ws"));
  return (
    <>
      <div class="row">
        <output>
          {counted(stats.rows, "row")}
          {stats.truncated && " or more"} in {stats.ms.toFixed(1)} ms
        </output>
        {["csv", "geojson"].map((format) => (
          <button key={format} type="button" onClick={() => save(parts, text, format).catch(report)}>
            Export {format === "csv" ? "CSV" : "GeoJSON"}
          </button>
        ))}
      </div>
      {stats.warnings?.map((warning) => (
        <p key={warning} class="dwell">
          {warning}
        </p>
      ))}
      {shading && (
        <p class="shading">
          On the map: {cellText(shading.field, 0)} <i /> {cellText(shading.field, shading.most)}
        </p>
      )}
      {measure && rows.length > 0 && (
        <Bars
          bars={rows.slice(0, MOST_BARS).map((row) => ({
            label: labelOf(row),
            value: Number(row[measure]),
            text: cellText(measure, row[measure]),
          }))}
        />
      )}
      <details>
        <summary>JSON and SDK code</summary>
        <pre>{`import { connect } from "wakeline/client";\n\nconst db = await connect(${address});\nconst { rows } = await db.query(${laidOut(JSON.parse(text))});`}</pre>
        {stats.plan && <pre>{JSON.stringify(stats.plan, null, 2)}</pre>}
      </details>
      <Table key={text} rows={rows} />
    </>
  );
}
