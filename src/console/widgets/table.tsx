import type { VNode } from "preact";
import { useMemo, useState } from "preact/hooks";
import { cellText, headingOf } from "../format.js";

export type Row = Record<string, unknown>;

const ROWS_PER_STEP = 100;

function compare(a: unknown, b: unknown): number {
  if (typeof a === "number" && typeof b === "number") return a - b;
  return String(a ?? "").localeCompare(String(b ?? ""), undefined, { numeric: true });
}

export function Table({ rows }: { rows: Row[] }): VNode {
  const [order, setOrder] = useState<{ field: string; sign: number }>();
  const [most, setMost] = useState(ROWS_PER_STEP);
  const sorted = useMemo(
    () => (order ? rows.toSorted((a, b) => order.sign * compare(a[order.field], b[order.field])) : rows),
    [rows, order],
  );
  const shown = sorted.slice(0, most);
  const fields = [...new Set(shown.flatMap(Object.keys))];
  if (rows.length === 0) return <p class="empty">No rows.</p>;
  return (
    <div class="scroll">
      <table>
        <thead>
          <tr>
            {fields.map((field) => (
              <th
                key={field}
                aria-sort={order?.field !== field ? undefined : order.sign > 0 ? "ascending" : "descending"}
              >
                <button
                  type="button"
                  onClick={() => setOrder({ field, sign: order?.field === field ? -order.sign : 1 })}
                >
                  {headingOf(field)}
                </button>
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {shown.map((row, at) => (
            <tr key={at}>
              {fields.map((field) => (
                <td key={field}>{cellText(field, row[field])}</td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
      {rows.length > most && (
        <button type="button" onClick={() => setMost(most + ROWS_PER_STEP)}>
          More rows
        </button>
      )}
    </div>
  );
}
