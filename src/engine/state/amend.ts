// Fixes that take something from the fixes before them. That is worked out before watches see them.
import { lowerBound, timeOrder } from "../../indexes/arrays.js";
import type { Staging } from "../../indexes/staging.js";
import {
  type FixBatch,
  headingAt,
  latAt,
  lonAt,
  propBytesOf,
  propsOf,
  speedAt,
  timeAt,
} from "../../indexes/trajectories/columns.js";
import { FixBuilder } from "../../indexes/trajectories/fix-builder.js";
import type { StoredFix } from "../../indexes/trajectories/newest.js";
import type { TrajectoryStore } from "../../indexes/trajectories/store.js";
import { type Refusals, Screen } from "../../ingest/screen.js";
import type { Props, PropsPatch, Scalar } from "../../protocol/fixes.js";
import type { FixRules } from "../../protocol/fleets.js";
import { limits, overLimit } from "../../protocol/limits.js";
import { noObject } from "./names.js";

/** An object's fixes that are staged and not yet stored, in time order, each with its props. */
interface StagedTrack {
  times: number[];
  props: (Props | undefined)[];
}

const STAGED_FIX_BYTES = 160;

const ownValue = (props: Props | undefined, key: string): Scalar | undefined =>
  props && Object.hasOwn(props, key) ? props[key] : undefined;

/** Fills in the props that a fleet carries. It remembers the batches that it has filled. */
class Carrier {
  private readonly staged = new Map<string, StagedTrack>();
  private readonly order: "time" | "arrival";

  /** `order` is as for `Screen`. */
  constructor(order: "time" | "arrival") {
    this.order = order;
  }

  fill(batch: FixBatch, keys: readonly string[], store: TrajectoryStore | undefined, staging: Staging): FixBatch {
    const cleared = new Map(
      batch.cleared?.map(({ key, rows }) => [key, keys.includes(key) ? new Set(rows) : undefined]),
    );
    const added = new Map<number, [string, Scalar][]>();
    const undo: [StagedTrack, number][] = [];
    staging.onUndo(() => {
      for (const [{ times, props }, at] of undo.reverse()) for (const list of [times, props]) list.splice(at, 1);
    });
    for (const row of this.order === "time" ? timeOrder(batch.time, batch.count) : batch.ids.keys()) {
      const [id, timeMs] = [batch.ids[row], batch.time[row]];
      const track = this.staged.get(id) ?? { times: [], props: [] };
      const at = lowerBound(track.times, timeMs);
      // A duplicate will not be stored, so nothing may be taken from it.
      if (track.times[at] === timeMs || store?.hasFix(id, timeMs)) continue;
      staging.borrow(STAGED_FIX_BYTES + propBytesOf(batch, row));
      let props = propsOf(batch, row);
      const lacking = batch.isCopy
        ? []
        : keys.filter((key) => ownValue(props, key) === undefined && !cleared.get(key)?.has(row));
      if (lacking.length > 0) {
        const before = store?.fixBefore(id, timeMs);
        const previous =
          before && before.timeMs > (track.times[at - 1] ?? -Infinity)
            ? propsOf(before.fixes, before.row)
            : track.props[at - 1];
        const taken = lacking.flatMap((key): [string, Scalar][] => {
          const value = ownValue(previous, key);
          return value === undefined ? [] : [[key, value]];
        });
        if (taken.length > 0) added.set(row, taken);
        props = { ...props, ...Object.fromEntries(taken) };
      }
      track.times.splice(at, 0, timeMs);
      track.props.splice(at, 0, props);
      this.staged.set(id, track);
      undo.push([track, at]);
    }
    return added.size > 0 ? withProps(batch, added, staging) : batch;
  }
}

/** Applies a fleet's rules to its batches, until they are stored. */
export class Amender {
  private readonly screen: Screen;
  private readonly carrier: Carrier;

  constructor(order: "time" | "arrival") {
    this.screen = new Screen(order);
    this.carrier = new Carrier(order);
  }

  amend(
    given: FixBatch,
    rules: FixRules,
    store: TrajectoryStore | undefined,
    staging: Staging,
  ): { batch: FixBatch; refusals: Refusals } {
    const { batch, refusals } = this.screen.pass(given, rules, store, staging);
    return { batch: rules.carry?.length ? this.carrier.fill(batch, rules.carry, store, staging) : batch, refusals };
  }
}

export const hasRules = ({ carry, drop, maxSpeed }: FixRules = {}): boolean =>
  Boolean(carry?.length || drop?.length || maxSpeed);

function withProps(batch: FixBatch, added: Map<number, [string, Scalar][]>, staging: Staging): FixBatch {
  const fixes = new FixBuilder(batch.count);
  for (let row = 0; row < batch.count; row++) {
    const before = fixes.heapBytes;
    for (const [key, value] of added.get(row) ?? []) fixes.addProp(key, value);
    fixes.pushFrom(batch, row);
    staging.borrow(fixes.heapBytes - before);
  }
  return { ...fixes.view(), ids: batch.ids, jumps: batch.jumps };
}

/** An object's newest fix, 1 ms later and with other props. A null takes a prop away. */
export function patchedCopy(
  fleet: string,
  store: TrajectoryStore | undefined,
  id: string,
  patch: PropsPatch,
): FixBatch {
  const object = store?.ids.numberOf(id);
  if (!store || object === undefined) throw noObject(fleet, id);
  const { fixes, row }: StoredFix = store.newest.of(object);
  const before = propsOf(fixes, row) ?? {};
  const props = Object.entries({ ...before, ...patch }).filter(([, value]) => value !== null);
  // What is carried may have taken the fix past the limit already.
  if (props.length > Math.max(limits.propsPerFix, Object.keys(before).length))
    throw overLimit("propsPerFix", "the number of props", "drop some");
  const copy = new FixBuilder(1);
  for (const [key, value] of props) copy.addProp(key, value as Scalar);
  copy.push(timeAt(fixes, row) + 1, lonAt(fixes, row), latAt(fixes, row), speedAt(fixes, row), headingAt(fixes, row));
  return { ...copy.view(), ids: [id], isCopy: true };
}
