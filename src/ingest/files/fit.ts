import FitParser from "fit-file-parser";
import { ensureHeap } from "../../indexes/heap.js";
import type { JsonObject } from "../leaves.js";
import { noTrack } from "../results.js";
import { toBuffer } from "./bytes.js";
import type { Input } from "./inputs.js";

/** What each byte may come to as objects. */
const GROWTH = 100;

/** The records of a Garmin FIT activity that have a position, as fixes with speeds in m/s. */
export async function readFit(file: Input): Promise<JsonObject[]> {
  const bytes = await toBuffer(file.bytes);
  ensureHeap(GROWTH * bytes.length);
  const activities = await new FitParser({ force: false, strict: true }).parseFilesAsync(new Uint8Array(bytes).buffer);
  const fixes = activities
    .flatMap(({ records = [] }) => records as unknown as JsonObject[])
    .flatMap(({ timestamp, position_lat, position_long, speed, enhanced_speed, enhanced_altitude, ...rest }) => {
      const scalars = Object.entries(rest).filter(([, value]) => typeof value !== "object");
      const props = { ...Object.fromEntries(scalars), altitude: enhanced_altitude ?? rest.altitude };
      const fix = { t: timestamp, lon: position_long, lat: position_lat, speed: enhanced_speed ?? speed, props };
      return position_lat === undefined || position_lat === null ? [] : [fix];
    });
  if (fixes.length === 0) throw noTrack("the FIT file has no record with a position, as in an indoor activity");
  return fixes;
}
