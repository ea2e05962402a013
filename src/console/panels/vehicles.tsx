import { LngLat } from "maplibre-gl";
import type { VNode } from "preact";
import { useEffect } from "preact/hooks";
import type { Fix } from "../../client/index.js";
import { counted, distance, lastSeen, localText, plainText, speed } from "../format.js";
import { pointOf, trackOf } from "../map/shapes.js";
import { go, param } from "../model/address.js";
import { replayedMs } from "../model/catalog.js";
import { STALE_MS } from "../model/positions.js";
import { type Parts, showVehicle } from "../parts.js";
import { Timeline } from "../widgets/charts.js";
import { Field, Search, useLoaded } from "../widgets/forms.js";
import { Table } from "../widgets/table.js";

const MOST_LISTED = 100;
const MOST_FIXES = 200_000;

function propsText({ props = {} }: Fix): string {
  return Object.values(props).slice(0, 3).join(" · ");
}

/** The first few in order, without sorting them all. */
function firstOf(fixes: Iterable<Fix>, precedes: (a: Fix, b: Fix) => boolean): Fix[] {
  const first: Fix[] = [];
  for (const fix of fixes) {
    if (first.length === MOST_LISTED && !precedes(fix, first[MOST_LISTED - 1])) continue;
    first.splice(first.findLastIndex((other) => precedes(other, fix)) + 1, 0, fix);
    first.length = Math.min(first.length, MOST_LISTED);
  }
  return first;
}

function List({ positions }: Parts): VNode {
  void positions.pulse.value;
  const [search, nowMs] = [param("search") ?? "", replayedMs.value ?? Date.now()];
  const wanted = search.toLowerCase();
  const found = [...positions.fixes.values()].filter(
    (fix) => !wanted || fix.id.toLowerCase().includes(wanted) || propsText(fix).toLowerCase().includes(wanted),
  );
  const isByAge = param("sort") === "age";
  return (
    <>
      <div class="row">
        <Search name="search" label="Search vehicles" hint="Search" />
        <select
          aria-label="Order"
          value={isByAge ? "age" : "name"}
          onChange={({ currentTarget }) => go({ sort: currentTarget.value })}
        >
          <option value="name">By name</option>
          <option value="age">Longest unseen</option>
        </select>
      </div>
      <ul class="list vehicles">
        {firstOf(found, (a, b) => (isByAge && a.t !== b.t ? a.t < b.t : a.id < b.id)).map((fix) => (
          <li key={fix.id}>
            <button type="button" onClick={() => showVehicle(fix.id)}>
              <b>{fix.id}</b>
              <span class="quiet">{propsText(fix)}</span>
              <span>{fix.speed === undefined ? "" : speed(fix.speed)}</span>
              <span class={nowMs - fix.t > STALE_MS ? "error" : "quiet"}>{lastSeen(fix.t, nowMs)}</span>
            </button>
          </li>
        ))}
      </ul>
      <p class="empty">
        {counted(found.length, "vehicle")}
        {found.length > MOST_LISTED && "; search to find the others"}
      </p>
    </>
  );
}

/** A fix without a speed has that of the step to it. */
function speedsOf(fixes: Fix[]): [number, number][] {
  const place = ({ lon, lat }: Fix): LngLat => new LngLat(lon, lat);
  return fixes.map((fix, at) => [
    fix.t,
    fix.speed ?? (at > 0 ? (1000 * place(fix).distanceTo(place(fixes[at - 1]))) / (fix.t - fixes[at - 1].t) : 0),
  ]);
}

async function loadDay(
  { db, catalog }: Parts,
  fleet: string,
  id: string,
  day: string | undefined,
  signal: AbortSignal,
) {
  const [last] = (await db.query({ type: "positions", fleet, ids: [id] }, { signal })).rows;
  if (!last) throw new Error(`The fleet ${fleet} has no vehicle of that id.`);
  const date = day ?? localText(replayedMs.peek() ?? last.t).slice(0, 10);
  const [from, to] = [new Date(`${date}T00:00`), new Date(`${date}T24:00`)];
  const own = { fleet, ids: [id], from, to };
  const visitsTo = async (layer: string) =>
    (await db.query({ type: "visits", ...own, layer }, { signal })).rows.map((row) => ({ ...row, layer }));
  const [fixes, trips, stays, visits] = await Promise.all([
    db.query({ type: "fixes", ...own, limit: MOST_FIXES }, { signal }),
    db.query({ type: "trips", ...own, minStop: "2m" }, { signal }),
    db.query({ type: "stays", ...own, radius: 100, minDuration: "2m" }, { signal }),
    Promise.all(catalog.shownLayers.peek().map(visitsTo)),
  ]);
  return { date, fixes: fixes.rows, trips: trips.rows, stays: stays.rows, visits: visits.flat() };
}

function Now({ positions, id }: Parts & { id: string }): VNode | null {
  void positions.pulse.value;
  const fix = positions.fixes.get(id);
  if (!fix) return null;
  return (
    <p class="quiet">
      Seen{" "}
      {[
        lastSeen(fix.t, replayedMs.value ?? Date.now()),
        ...Object.entries(fix.props ?? {}).map(([key, value]) => `${key} ${plainText(value)}`),
        ...(fix.speed === undefined ? [] : [speed(fix.speed)]),
      ].join(" · ")}
    </p>
  );
}

function Day(parts: Parts & { fleet: string; id: string }): VNode {
  const { catalog, view, fleet, id } = parts;
  const key = JSON.stringify([fleet, id, param("day"), catalog.shownLayers.value]);
  const { value, problem } = useLoaded(key, (signal) => loadDay(parts, fleet, id, param("day"), signal));
  useEffect(() => {
    const shapes = value?.fixes.length ? [trackOf(value.fixes), ...value.stays.map(pointOf)] : [];
    view.show("result", shapes);
    view.frame(shapes);
    return () => view.show("result", []);
  }, [value]);
  const lanes = value && {
    trips: value.trips.map((trip) => ({ ...trip, label: `Drove ${distance(trip.distance)}` })),
    stays: value.stays.map((stay) => ({ ...stay, label: "Stood" })),
    visits: value.visits.map((visit) => ({ ...visit, label: `In ${catalog.nameOf(visit.layer, visit.feature)}` })),
  };
  const hidesLayers = catalog.shownLayers.value.length < catalog.layers.value.length;
  const spans = Object.values(lanes ?? {})
    .flat()
    .sort((a, b) => a.start - b.start);
  return (
    <>
      <div class="row">
        <button type="button" onClick={() => go({ id: undefined, day: undefined })}>
          ‹ All
        </button>
        <h2>{id}</h2>
      </div>
      <Now {...parts} />
      <Field label="Day">
        <input
          type="date"
          value={value?.date ?? param("day")}
          onChange={({ currentTarget }) => go({ day: currentTarget.value || undefined })}
        />
      </Field>
      {!value || !lanes ? (
        <p class={problem ? "error" : "empty"}>{problem ?? "Loading…"}</p>
      ) : value.fixes.length === 0 ? (
        <p class="empty">No fixes on this day.</p>
      ) : (
        <>
          <p>
            {[
              distance(value.trips.reduce((sum, trip) => sum + trip.distance, 0)),
              counted(value.trips.length, "trip"),
              counted(value.stays.length, "stay"),
              counted(value.visits.length, "visit") + (hidesLayers ? " to the layers on the map" : ""),
            ].join(" · ")}
          </p>
          <Timeline lanes={lanes} speeds={speedsOf(value.fixes)} />
          <Table rows={spans.map(({ start, end, label }) => ({ start, what: label, duration: end - start }))} />
        </>
      )}
    </>
  );
}

export function Vehicles(parts: Parts): VNode {
  const [fleet, id] = [parts.catalog.fleetName.value, param("id")];
  return fleet && id !== undefined ? <Day {...parts} fleet={fleet} id={id} /> : <List {...parts} />;
}
