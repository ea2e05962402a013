import { kindOf, type WatchDefinition, type WatchKind } from "../protocol/watches.js";
import type { Detector, Subject } from "./detector.js";
import { FenceDetector } from "./fences/detector.js";
import { NearDetector } from "./near.js";
import { SilenceDetector } from "./silence.js";

const detectors: Record<WatchKind, new (definition: WatchDefinition, subject: Subject) => Detector> = {
  fences: FenceDetector,
  silence: SilenceDetector,
  near: NearDetector,
};

export function detectorFor(definition: WatchDefinition, subject: Subject): Detector {
  return new detectors[kindOf(definition)](definition, subject);
}
