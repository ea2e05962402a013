import type { VNode } from "preact";
import { useRef } from "preact/hooks";
import { counted, distance, duration, moment } from "../format.js";
import { go, param } from "../model/address.js";
import { replayedMs } from "../model/catalog.js";
import { MOST_HELD, type ShownEvent } from "../model/events.js";
import { type Parts, showVehicle } from "../parts.js";
import { optionsOf, Search } from "../widgets/forms.js";

const MOST_LISTED = 150;
const TYPES = ["enter", "leave", "cross", "dwell", "silent", "resume", "near", "apart"];

export function EventList({ catalog, events }: Parts): VNode {
  const [watch = "", type = "", text = ""] = ["watch", "type", "about"].map(param);
  const watches = catalog.watches.value
    .filter(({ fleet }) => fleet === catalog.fleetName.value)
    .map(({ name }) => name);
  const [list, rows] = [useRef<HTMLUListElement>(null), useRef<ShownEvent[]>([])];
  const detailOf = (event: ShownEvent): string =>
    [
      event.other ?? (event.feature && catalog.nameOf(event.layer, event.feature)),
      event.distance !== undefined && distance(event.distance),
      event.since !== undefined && duration(event.t - event.since),
    ]
      .filter(Boolean)
      .join(" · ");
  const [untilMs, all] = [replayedMs.value ?? Infinity, events.list.value];
  const passes = (event: ShownEvent): boolean =>
    event.t <= untilMs &&
    [event.watch, ""].includes(watch) &&
    [event.type, ""].includes(type) &&
    (!text || `${event.id} ${detailOf(event)}`.toLowerCase().includes(text.toLowerCase()));
  // Rows hold still under a mouse and the keyboard, so that one can be chosen.
  const isHeld = list.current?.matches(
    matchMedia("(hover: hover)").matches ? ":hover, :has(:focus-visible)" : ":has(:focus-visible)",
  );
  if (!isHeld || rows.current.length === 0 || !rows.current.every(passes))
    rows.current = all.filter(passes).slice(0, MOST_LISTED);
  const choice = (key: string, value: string, label: string, names: string[]): VNode => (
    <select
      aria-label={label}
      value={value}
      onChange={({ currentTarget }) => go({ [key]: currentTarget.value || undefined })}
    >
      <option value="">{`Any ${key}`}</option>
      {optionsOf(names)}
    </select>
  );
  return (
    <>
      <div class="row">
        <Search name="about" label="Search events" hint="Vehicle or fence" />
        {choice("watch", watch, "Watch", watches)}
        {choice("type", type, "Type", TYPES)}
      </div>
      <ul class="list events" ref={list}>
        {rows.current.map((event) => (
          <li key={event.cursor}>
            <button type="button" onClick={() => showVehicle(event.id)}>
              <span class={event.type}>{event.type}</span>
              <b>{event.id}</b>
              <span>{detailOf(event)}</span>
              <small class="quiet">
                {moment(event.t)} · {event.watch}
              </small>
            </button>
          </li>
        ))}
      </ul>
      {rows.current.length === 0 && (
        <p class="empty">
          {watches.length > 0 ? "No such events yet." : "Nothing is being watched. Draw a fence, or make a watch."}
        </p>
      )}
      {events.hasDropped.value && (
        <p class="quiet">
          The search covers the {counted(MOST_HELD, "event")} nearest in time. Choose a watch or a type, or replay
          another time, to reach others.
        </p>
      )}
      {events.unread.value > 0 && (
        <button type="button" onClick={() => Object.assign(events.readsAll, { value: true })}>
          Read {counted(events.unread.value, "earlier event")}
        </button>
      )}
    </>
  );
}
