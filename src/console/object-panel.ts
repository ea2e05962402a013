import type { Database } from "../client/index.js";
import { byId, counted, element, showPanel } from "./dom.js";
import type { MapView } from "./map.js";
import type { Scene } from "./scene.js";
import { trackOf } from "./shapes.js";
import { tableOf } from "./table.js";

const MOST_FIXES = 200_000;

/** Gives the function that shows one object: its track on the map, its last fix, and its visits. */
export function setUpObjects(db: Database, scene: Scene, view: MapView): (id: string) => void {
  const [panel, input] = [byId("object"), byId<HTMLInputElement>("object-id")];

  async function describe(fleet: string, id: string): Promise<Node[]> {
    const own = { fleet, ids: [id] };
    const { rows: fixes, stats } = await db.query({ type: "fixes", ...own, limit: MOST_FIXES });
    if (fixes.length === 0) return [element("p", "empty", `The fleet ${fleet} has no object of that id.`)];
    const [{ id: _, props, ...last }] = (await db.query({ type: "positions", ...own })).rows;
    const track = [trackOf(fixes), trackOf(fixes.slice(-1))];
    view.show("result", track);
    view.frame(track);
    const visits = await Promise.all(
      scene.shownLayers.map(async (layer) => {
        const { rows } = await db.query({ type: "visits", ...own, layer });
        return rows.length === 0
          ? []
          : [
              element("h3", "", `Visits to ${layer}`),
              tableOf(rows.reverse().map(({ feature, start, end }) => ({ feature, start, end }))),
            ];
      }),
    );
    const size = element(
      "p",
      "quiet",
      `${stats.truncated ? "The first " : ""}${counted(fixes.length, "fix", "fixes")}. Times are UTC.`,
    );
    return [
      element("h2", "", id),
      size,
      element("h3", "", "Last fix"),
      tableOf([{ ...last, ...(props && { props }) }]),
      ...visits.flat(),
    ];
  }

  function show(id: string): void {
    input.value = id;
    showPanel("object");
    void describe(scene.fleet?.name ?? "none", id)
      .catch((error) => [element("p", "error", error.message)])
      .then((parts) => input.value === id && panel.replaceChildren(...parts));
  }
  byId("object-form").onsubmit = (event) => {
    event.preventDefault();
    show(input.value);
  };
  return show;
}
