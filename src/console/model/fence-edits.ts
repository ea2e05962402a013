import type { Feature } from "geojson";
import type { Database } from "../../client/index.js";
import { fenceName, nameKeyOf } from "./fence-names.js";

const named = (fence: Feature, name: string): Feature => ({
  ...fence,
  properties: { ...fence.properties, [nameKeyOf(fence)]: name },
});

export async function addFence(db: Database, layer: string, fence: Feature, name: string): Promise<void> {
  // The id is for programs, and says what the fence was first called.
  const words = name.toLowerCase().replace(/[^\p{L}\p{N}]+/gu, "-");
  const id = `${[...words].slice(0, 40).join("")}-${Date.now().toString(36).slice(-5)}`;
  await db.putFeatures(layer, named({ ...fence, id }, name));
}

/**
 * Applies only what the form changed, to the fence as it is stored now. A name goes to every version, and a shape to the one
 * that was opened. All are written, since one without `validFrom` would replace the others.
 */
export async function changeFence(
  db: Database,
  layer: string,
  opened: Feature,
  edited: Feature,
  name: string,
): Promise<void> {
  const { features: versions } = await db.getFeatures(layer, { features: [String(opened.id)] });
  const own = versions.find(({ properties }) => properties?.validFrom === opened.properties?.validFrom);
  if (!own) throw new Error("This fence has been removed or replaced meanwhile. Cancel, and open it again.");
  const radius = edited.properties?.radius;
  if (edited.geometry !== opened.geometry) own.geometry = edited.geometry;
  if (radius !== opened.properties?.radius) own.properties = { ...own.properties, radius };
  await db.putFeatures(layer, name === fenceName(opened) ? versions : versions.map((version) => named(version, name)));
}
