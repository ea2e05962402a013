import type { Point } from "geojson";
import type { Query, QueryType } from "../client/index.js";
import { byId, counted, element, report } from "./dom.js";
import { examples, laidOut, type Setting } from "./examples.js";
import type { MapView } from "./map.js";
import { shapesOf } from "./result-shapes.js";
import type { Scene } from "./scene.js";
import type { Session } from "./session.js";
import { tableOf } from "./table.js";

/** A query without a limit of its own gets this one here. The download has every row. */
const MOST_ROWS = 10_000;

function settingOf(scene: Scene, view: MapView): Setting {
  const middle = view.map.getCenter();
  const places = scene.positions.map(({ geometry }) => (geometry as Point).coordinates);
  const offMiddle = ([lon, lat]: number[]): number => Math.hypot(lon - middle.lng, lat - middle.lat);
  const [lon, lat] = places.reduce(
    (best, place) => (offMiddle(place) < offMiddle(best) ? place : best),
    places[0] ?? middle.toArray(),
  );
  return {
    fleet: scene.fleet?.name ?? "vans",
    layer: scene.shownLayers[0] ?? "zones",
    center: [Number(lon.toFixed(4)), Number(lat.toFixed(4))],
    ago: (minutes) => new Date((scene.fleet?.end ?? Date.now()) - minutes * 60_000).toISOString().replace(/\.\d+/, ""),
  };
}

export function setUpQueries(session: Session, scene: Scene, view: MapView): void {
  const [choice, text, download] = [
    byId<HTMLSelectElement>("example"),
    byId<HTMLTextAreaElement>("query"),
    byId<HTMLButtonElement>("download"),
  ];
  let running: AbortController | undefined;
  let lastQuery = "";

  function fillIn(): void {
    text.value = laidOut(examples[choice.value as QueryType][1](settingOf(scene, view)));
  }

  async function run(signal: AbortSignal): Promise<void> {
    const given: Query = JSON.parse(text.value);
    const query = { limit: MOST_ROWS, ...given };
    const url = JSON.stringify(new URL(".", location.href).href.replace(/^http/, "ws"));
    byId("code").textContent =
      `import { connect } from "wakeline/client";\n\nconst db = await connect(${url});\nconst { rows } = await db.query(${laidOut(given)});`;
    const { rows, stats } = await session.db.query(query, { signal });
    const shapes = await shapesOf(session, scene, query, rows);
    if (signal.aborted) return;
    byId("stats").textContent =
      `${counted(stats.rows, "row")}${stats.truncated ? " or more" : ""} in ${stats.ms.toFixed(1)} ms`;
    byId("result").replaceChildren(
      tableOf(rows),
      ...(stats.plan ? [element("pre", "", JSON.stringify(stats.plan, null, 2))] : []),
    );
    view.show("result", shapes);
    view.frame(shapes);
    lastQuery = JSON.stringify(given);
    download.disabled = false;
  }

  choice.append(...Object.entries(examples).map(([type, [question]]) => new Option(`${type}: ${question}`, type)));
  choice.onchange = fillIn;
  byId("query-tab").addEventListener("click", () => text.value || fillIn());
  text.onkeydown = ({ key, ctrlKey, metaKey }) =>
    void (key === "Enter" && (ctrlKey || metaKey) && text.form?.requestSubmit());
  byId("query-form").onsubmit = (event) => {
    event.preventDefault();
    running?.abort();
    running = new AbortController();
    const { signal } = running;
    byId("stats").textContent = "Running…";
    byId("query-error").hidden = true;
    run(signal).catch((error: Error) => {
      if (signal.aborted) return;
      byId("stats").textContent = "";
      Object.assign(byId("query-error"), { hidden: false, textContent: error.message });
    });
  };
  download.onclick = () =>
    session
      .fetch("v1/query?format=csv", lastQuery)
      .then(async (response) => {
        const href = URL.createObjectURL(await response.blob());
        Object.assign(element("a", ""), { href, download: "wakeline.csv" }).click();
        setTimeout(() => URL.revokeObjectURL(href), 60_000);
      })
      .catch(report);
}
