import { Editor } from "./map/editor.js";
import { Painter } from "./map/painter.js";
import { MapView } from "./map/view.js";
import { go } from "./model/address.js";
import { Catalog } from "./model/catalog.js";
import { Events } from "./model/events.js";
import { Positions } from "./model/positions.js";
import type { Session } from "./model/session.js";

/** What the panels of a page share. */
export interface Parts extends Session {
  catalog: Catalog;
  positions: Positions;
  events: Events;
  view: MapView;
  painter: Painter;
  editor: Editor;
}

export const showVehicle = (id: string): void => go({ tab: "vehicles", id, day: undefined });

export async function partsOf(session: Session): Promise<Parts> {
  const { mapStyle } = await session.fetch("v1/console").then(
    (response) => response.json(),
    () => ({}),
  );
  const [catalog, view] = [new Catalog(session.db), new MapView(mapStyle)];
  const [positions, events, editor] = [
    new Positions(session.db, catalog),
    new Events(session.db, catalog),
    new Editor(view),
  ];
  view.map.on("click", ({ point, lngLat }) => {
    const id = view.objectAt(point);
    if (editor.tool.value) editor.add(lngLat);
    else if (id !== undefined && !editor.draft.value) showVehicle(id);
  });
  const painter = new Painter(view, catalog, positions, events);
  // A report in the address is drawn once, and needs the fences.
  await catalog.settled();
  return { ...session, catalog, positions, events, view, editor, painter };
}
