import { textBytes } from "../indexes/heap.js";
import { propertiesOf } from "../indexes/polygons/features.js";
import type { Staging } from "../indexes/staging.js";
import { fixAt } from "../indexes/trajectories/columns.js";
import type { WatchDefinition } from "../protocol/watches.js";
import type { Detector, Effects, Subject } from "./detector.js";
import type { NewEvent } from "./events.js";

/** Takes what one call to a runner gives rise to. A single server logs it, and a shard publishes it to Kafka. */
export interface Output {
  emit(watch: string, id: string, event: NewEvent): void;
  /** The object's state under the watch is about to change. */
  noteChange?(watch: string, id: string): void;
  /** The object's fixes that wait under `reorder` have changed. */
  noteWaiting?(fleet: string, id: string): void;
  /** Makes expiry stop early. Another call goes on from there. */
  readonly isFull?: boolean;
}

export interface RunningWatch {
  key: string;
  definition: WatchDefinition;
  subject: Subject;
  detector: Detector;
  isInSchedule: ((timeMs: number) => boolean) | undefined;
}

/** A closure in the list of steps to undo. */
const UNDO_HEAP_BYTES = 120;

function withIncluded({ definition, subject }: RunningWatch, object: number, event: NewEvent, fixMs: number): string {
  const { include = [], layer } = definition;
  const stored = include.includes("props") ? subject.positions.fixAt(object, fixMs) : undefined;
  const fix = stored && fixAt(stored.fixes, stored.row, "");
  const versions = include.includes("featureProps") ? subject.surroundings.fences(layer).versionsOf(event.feature) : [];
  // An object may leave a fence because that has ended.
  const version = versions.findLast(({ fromMs }) => fromMs <= event.timeMs);
  const included = {
    props: fix?.props,
    speed: fix?.speed,
    heading: fix?.heading,
    featureProps: version && propertiesOf(version),
  };
  return JSON.stringify({ ...JSON.parse(event.details || "{}"), ...included });
}

/** What all kinds of watch share: `events`, `schedule`, `include`, and the undoing of a change that is refused. */
export function effectsOf(watch: RunningWatch, output: Output, staging: Staging): Effects<unknown> {
  const { key, definition, detector, isInSchedule } = watch;
  const { ids } = watch.subject.positions;
  return {
    staging,
    emit(object, event, fixMs) {
      staging.countEvent();
      if (!definition.events.includes(event.type) || isInSchedule?.(event.timeMs) === false) return;
      const details = definition.include && withIncluded(watch, object, event, fixMs);
      if (details) staging.borrow(2 * textBytes(details));
      output.emit(key, ids.idOf(object) as string, details ? { ...event, details } : event);
    },
    willChange(object, before) {
      output.noteChange?.(key, ids.idOf(object) as string);
      if (!staging.isReversible) return;
      staging.spend(0, UNDO_HEAP_BYTES);
      staging.onUndo(() => detector.restore(object, before));
    },
  };
}
