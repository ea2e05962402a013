import { kindOf, type WatchDefinition, type WatchKind } from "../protocol/watches.js";
import type { Detector, Surroundings } from "./detector.js";
import { FenceDetector } from "./fences/detector.js";

const detectors: Record<WatchKind, new (definition: WatchDefinition, surroundings: Surroundings) => Detector> = {
  fences: FenceDetector,
};

export function detectorFor(definition: WatchDefinition, surroundings: Surroundings): Detector {
  return new detectors[kindOf(definition)](definition, surroundings);
}
