import type { IngestResult, PutFeaturesResult, WakelineError } from "../../client/index.js";
import { counted } from "../format.js";
import { goToFleet } from "./address.js";
import type { Catalog } from "./catalog.js";
import { looksLikeFences, nameOfStem, stemOf } from "./file-kinds.js";
import { notify, report } from "./notices.js";
import type { Session } from "./session.js";

async function load(file: File, session: Session, catalog: Catalog): Promise<void> {
  const stem = stemOf(file.name);
  const name = nameOfStem(stem);
  const asTracks = async (): Promise<string> => {
    const {
      accepted,
      duplicates,
      rejected,
      errors,
      warnings = [],
    }: IngestResult = await (
      await session.fetch(`v1/fleets/${name}/fixes?object=${encodeURIComponent(stem)}`, file)
    ).json();
    goToFleet(name);
    catalog.refresh();
    return [
      `${counted(accepted, "fix", "fixes")} in the fleet ${name}, ${duplicates} duplicate, ${rejected} rejected`,
      errors[0]?.message ?? [],
      warnings,
    ]
      .flat()
      .join("; ");
  };
  const asFences = async (): Promise<string> => {
    const { stored, warnings = [] }: PutFeaturesResult = await (
      await session.fetch(`v1/layers/${name}/features?replace=true`, file)
    ).json();
    catalog.refresh(name);
    return [`${counted(stored, "feature")} in the layer ${name}`, ...warnings.slice(0, 1)].join("; ");
  };
  const [first, second] = looksLikeFences(file.name, await file.slice(0, 1 << 16).text())
    ? [asFences, asTracks]
    : [asTracks, asFences];
  notify(`Loading ${file.name}…`, "instruction");
  // A table of tracks with something wrong in it would pass for a layer of points, so only a lack of times leads there.
  const outcome = await first().catch((error: WakelineError) =>
    first === asTracks && !["no_track", "bad_record"].includes(error.details?.reason ?? "")
      ? Promise.reject(error)
      : second().catch(() => Promise.reject(error)),
  );
  notify(`${file.name}: ${outcome}.`);
}

/** A file of tracks adds to the fleet of its name, and one of fences replaces the layer of its name. */
export async function loadFiles(files: File[], session: Session, catalog: Catalog): Promise<void> {
  for (const file of files)
    await load(file, session, catalog).catch((error) => report(`${file.name}: ${error.message}`));
}
