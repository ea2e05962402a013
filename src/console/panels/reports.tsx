import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { Fix, QueryType } from "../../client/index.js";
import { DAY, localText } from "../format.js";
import { go, openings, param } from "../model/address.js";
import { replayedMs } from "../model/catalog.js";
import { examples, laidOut, type Setting } from "../model/examples.js";
import { type Report, reports } from "../model/reports.js";
import type { Parts } from "../parts.js";
import { Field, Form } from "../widgets/forms.js";
import { Result } from "./result.js";

const ANY_QUERY = "json";

function settingOf({ catalog, positions, view }: Parts): Setting {
  const [lon, lat] = view.center;
  const off = (fix: Pick<Fix, "lon" | "lat">): number => Math.hypot(fix.lon - lon, fix.lat - lat);
  const nearest = [...positions.fixes.values()].reduce<Fix | undefined>(
    (best, fix) => (best && off(best) < off(fix) ? best : fix),
    undefined,
  );
  const largest = catalog.layers.value.toSorted(
    (a, b) => Number(b.features === b.versions) - Number(a.features === a.versions),
  )[0];
  return {
    fleet: catalog.fleetName.value ?? "vans",
    layer: largest?.name ?? "zones",
    center: nearest ? [nearest.lon, nearest.lat] : [lon, lat],
    ago: (minutes) =>
      new Date((catalog.fleet.value?.end ?? Date.now()) - minutes * 60_000).toISOString().replace(/\.\d+/, ""),
  };
}

function JsonForm(parts: Parts & { onQuery(query: unknown): void }): VNode {
  const exampleOf = (type: QueryType): string => laidOut(examples[type][1](settingOf(parts)));
  const [text, setText] = useState(() => param("query") ?? exampleOf("enters"));
  return (
    <Form label="Query" onSubmit={() => parts.onQuery(JSON.parse(text))}>
      <Field label="Example">
        <select onChange={({ currentTarget }) => setText(exampleOf(currentTarget.value as QueryType))}>
          {Object.entries(examples).map(([type, [question]]) => (
            <option key={type} value={type}>{`${type}: ${question}`}</option>
          ))}
        </select>
      </Field>
      <textarea
        rows={8}
        spellcheck={false}
        aria-label="Query, as JSON"
        value={text}
        onInput={({ currentTarget }) => setText(currentTarget.value)}
      />
      <div class="row">
        <button type="submit" class="primary">
          Run
        </button>
      </div>
    </Form>
  );
}

function ReportForm({
  catalog,
  view,
  report,
  onQuery,
}: Parts & { report: Report; onQuery(query: unknown): void }): VNode {
  const [endMs] = useState(() => catalog.fleet.peek()?.end ?? Date.now());
  const has = (field: Report["fields"][number]): boolean => report.fields.includes(field);
  function submit({ layer, since, until, vehicle, daily }: Record<string, string | undefined>): void {
    const iso = (time: string | number | undefined): string | undefined =>
      time ? new Date(time).toISOString() : undefined;
    const [fleet, window] = [catalog.fleetName.value ?? "", { from: iso(since), to: iso(until) }];
    go({ layer, since, until, vehicle, daily });
    onQuery(
      report.query({
        fleet,
        layer: layer ?? "",
        window,
        ids: vehicle ? [vehicle] : undefined,
        center: view.center,
        isDaily: daily !== undefined,
        at: iso(replayedMs.value),
      }),
    );
  }
  return (
    <Form label={report.title} onSubmit={submit}>
      {has("layer") && (
        <Field label="Layer">
          <select name="layer" required>
            {catalog.layers.value.map(({ name }) => (
              <option key={name} selected={name === param("layer") || undefined}>
                {name}
              </option>
            ))}
          </select>
        </Field>
      )}
      {has("window") && (
        <>
          <Field label="From">
            <input name="since" type="datetime-local" defaultValue={param("since") ?? localText(endMs - DAY)} />
          </Field>
          <Field label="To">
            <input name="until" type="datetime-local" defaultValue={param("until")} />
          </Field>
        </>
      )}
      {has("vehicle") && (
        <Field label="Vehicle">
          <input name="vehicle" placeholder="all" defaultValue={param("vehicle")} />
        </Field>
      )}
      {report.hint && <p class="quiet">{report.hint}</p>}
      <div class="row">
        <button type="submit" class="primary">
          Run
        </button>
        {has("daily") && (
          <label>
            <input type="checkbox" name="daily" defaultChecked={param("daily") !== undefined} /> By day
          </label>
        )}
      </div>
    </Form>
  );
}

export function Reports(parts: Parts): VNode {
  const [run, setRun] = useState(0);
  const [name = "site", text] = [param("report"), param("query")];
  const report = Object.hasOwn(reports, name) ? reports[name] : undefined;
  const formKey = [name, parts.catalog.fleetName.value, openings.value].join();
  const onQuery = (query: unknown): void => {
    go({ query: JSON.stringify(query) });
    setRun(run + 1);
  };
  return (
    <>
      <Field label="Report">
        <select
          value={report ? name : ANY_QUERY}
          onChange={({ currentTarget: { value } }) =>
            go({ report: value, query: value === ANY_QUERY && text ? laidOut(JSON.parse(text)) : undefined })
          }
        >
          {Object.entries(reports).map(([key, { title }]) => (
            <option key={key} value={key}>
              {title}
            </option>
          ))}
          <option value={ANY_QUERY}>Any query, as JSON</option>
        </select>
      </Field>
      {report ? (
        <ReportForm key={formKey} {...parts} report={report} onQuery={onQuery} />
      ) : (
        <JsonForm key={formKey} {...parts} onQuery={onQuery} />
      )}
      {text && <Result {...parts} text={text} run={run} report={report} />}
    </>
  );
}
