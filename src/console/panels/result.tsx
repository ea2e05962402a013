import type { VNode } from "preact";
import { useEffect } from "preact/hooks";
import type { Query } from "../../client/index.js";
import { cellText, counted, kindOfField } from "../format.js";
import { shapesOf } from "../map/result-shapes.js";
import { laidOut } from "../model/examples.js";
import { report as showProblem } from "../model/notices.js";
import type { Report } from "../model/reports.js";
import { spreadsheetOf } from "../model/spreadsheet.js";
import type { Parts } from "../parts.js";
import { Bars } from "../widgets/charts.js";
import { useLoaded } from "../widgets/forms.js";
import { type Row, Table } from "../widgets/table.js";

/** A query without a limit of its own gets this one here. An export has every row. */
const MOST_ROWS = 10_000;
const MOST_BARS = 8;

/** With its fence's name, its duration, and a column for each prop. A prop is never taken for a field that has a unit. */
function readable({ catalog }: Parts, query: Query, { props, ...row }: Row): Row {
  const { feature, start, end } = row;
  if (typeof feature === "string") row.feature = catalog.nameOf("layer" in query ? query.layer : undefined, feature);
  if (typeof start === "number" && typeof end === "number") row.duration ??= end - start;
  const columnOf = (prop: string): string => (prop in row || kindOfField(prop) ? `props.${prop}` : prop);
  return { ...row, ...Object.fromEntries(Object.entries(props ?? {}).map(([key, value]) => [columnOf(key), value])) };
}

async function readableRows(parts: Parts, query: Query, all: object[], report: Report | undefined): Promise<Row[]> {
  const seen = new Set<string>();
  const isFirst = (key: string | undefined): boolean => key === undefined || seen.size < seen.add(key).size;
  const rows = (all as Row[]).filter((row) => isFirst(report?.keyOf?.(row)));
  const fences = rows.flatMap(({ feature }) => (typeof feature === "string" ? feature : []));
  if ("layer" in query && query.layer) await parts.catalog.readNames(query.layer, fences);
  return rows.map((row) => readable(parts, query, row));
}

/** The CSV of a form's report is for people. Any other export is the server's, for programs. */
async function exported(parts: Parts, text: string, format: string, report: Report | undefined): Promise<Blob> {
  if (format !== "csv" || !report) return (await parts.fetch(`v1/query?format=${format}`, text)).blob();
  const query: Query = JSON.parse(text);
  const rows = await readableRows(parts, query, (await parts.db.query(query)).rows, report);
  return new Blob(spreadsheetOf(rows), { type: "text/csv" });
}

function download(file: Blob, name: string): void {
  const href = URL.createObjectURL(file);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** The answer to the query whose JSON is `text`. Whatever it shows or exports is of that one. */
export function Result(parts: Parts & { text: string; run: number; report: Report | undefined }): VNode {
  const { db, view, text, run, report } = parts;
  const { value, problem } = useLoaded(`${run} ${text}`, async (signal) => {
    const query: Query = { limit: MOST_ROWS, ...JSON.parse(text) };
    const { rows, stats } = await db.query(query, { signal });
    const [shown, drawn] = await Promise.all([readableRows(parts, query, rows, report), shapesOf(parts, query, rows)]);
    return { query, rows: shown, stats, ...drawn };
  });
  const save = (format: string): Promise<void> =>
    exported(parts, text, format, report).then((file) => download(file, `wakeline.${format}`), showProblem);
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
  const [{ rows, stats, shading }, measure] = [value, report?.measure];
  const labelOf = (row: Row): string =>
    ["id", "leftId", "rightId", "feature", "period"]
      .flatMap((field) => (field in row ? cellText(field, row[field]) : []))
      .join(" · ");
  const address = JSON.stringify(new URL(".", location.href).href.replace(/^http/, "ws"));
  return (
    <>
      <div class="row">
        <output>
          {counted(report ? rows.length : stats.rows, "row")}
          {stats.truncated && " or more"} in {stats.ms.toFixed(1)} ms
        </output>
        {["csv", "geojson"].map((format) => (
          <button key={format} type="button" disabled={rows.length === 0} onClick={() => save(format)}>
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
