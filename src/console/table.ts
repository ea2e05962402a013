import { element, utc } from "./dom.js";

const TIME_FIELD = /^(t|start|end|(left|right)(Start|End))$/;
const TABLE_ROWS = 200;

function cellText(field: string, value: unknown): string {
  if (typeof value === "number") return TIME_FIELD.test(field) ? utc(value) : String(Math.round(value * 1e6) / 1e6);
  return typeof value === "object" && value ? JSON.stringify(value).slice(0, 200) : String(value ?? "");
}

export function tableOf(all: object[]): HTMLElement {
  if (all.length === 0) return element("p", "empty", "No rows.");
  const rows = all.slice(0, TABLE_ROWS) as Record<string, unknown>[];
  const fields = [...new Set(rows.flatMap(Object.keys))];
  const body = rows.map((row) =>
    element("tr", "", ...fields.map((field) => element("td", "", cellText(field, row[field])))),
  );
  const table = element(
    "table",
    "",
    element("thead", "", element("tr", "", ...fields.map((field) => element("th", "", field)))),
    element("tbody", "", ...body),
  );
  return element(
    "div",
    "scroll",
    table,
    ...(all.length > rows.length ? [element("p", "quiet", `The table shows the first ${TABLE_ROWS} rows.`)] : []),
  );
}
