import { byId, report, setUpTabs } from "./dom.js";
import { Drawing } from "./drawing.js";
import { followEvents } from "./events.js";
import { MapView } from "./map.js";
import { setUpObjects } from "./object-panel.js";
import { setUpQueries } from "./query-panel.js";
import { Scene } from "./scene.js";
import { signIn } from "./session.js";
import { setUpTimeline } from "./timeline.js";
import { acceptFiles } from "./uploads.js";

async function start(): Promise<void> {
  setUpTabs();
  byId("simulate").textContent = `wakeline simulate --url ${location.origin}`;
  const session = await signIn();
  const { db } = session;
  // The status is closed to a scoped token, whose map then has the outlines.
  const status = await session.fetch("v1/status").then(
    (response) => response.json(),
    () => ({}),
  );
  const view = await MapView.open(status.mapStyle);
  const scene = new Scene(db, view);
  const showObject = setUpObjects(db, scene, view);
  const drawing = new Drawing(db, scene, view);
  view.map.on("click", ({ point, lngLat }) => {
    const id = view.objectAt(point);
    if (drawing.tool) drawing.add(lngLat);
    else if (id !== undefined) showObject(id);
  });
  followEvents(db, scene, view, showObject);
  setUpQueries(session, scene, view);
  setUpTimeline(scene);
  acceptFiles(session, scene);
  scene.refresh();
}

start().catch(report);
