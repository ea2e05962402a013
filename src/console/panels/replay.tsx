import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { DAY, localText, moment } from "../format.js";
import { go, numberParam } from "../model/address.js";
import { replayedMs } from "../model/catalog.js";
import type { Parts } from "../parts.js";

const FRAME_MS = 200;
const SPEEDS = [1, 10, 60, 600, 3600];

/** Moves the map and the events through a range of the fleet's history. */
export function Replay({ catalog }: Parts): VNode {
  const [isPlaying, setPlaying] = useState(false);
  const [{ start, end = 0 }, atMs, speed] = [
    catalog.fleet.value ?? { start: undefined, end: 0 },
    replayedMs.value,
    numberParam("speed") ?? 60,
  ];
  const [from, to] = [numberParam("from") ?? Math.max(start ?? 0, end - DAY), numberParam("to") ?? end];
  useEffect(() => {
    const step = (): void => {
      const next = Math.min(to, (replayedMs.peek() ?? to) + speed * FRAME_MS);
      if (next === to) setPlaying(false);
      if (replayedMs.peek() !== undefined) go({ at: next });
    };
    const timer = isPlaying ? setInterval(step, FRAME_MS) : undefined;
    return () => clearInterval(timer);
  }, [isPlaying, speed, to]);
  const play = (): void => {
    if (!isPlaying && (atMs ?? to) >= to) go({ from, to, at: from });
    setPlaying(!isPlaying);
  };
  const bound = (key: "from" | "to", label: string, ms: number): VNode => (
    <input
      type="datetime-local"
      aria-label={label}
      value={localText(ms)}
      onChange={({ currentTarget: { value } }) => {
        const range = { from, to, [key]: new Date(value).getTime() };
        if (value) go({ ...range, at: Math.max(range.from, Math.min(range.to, atMs ?? 0)) });
      }}
    />
  );
  return (
    <div id="replay" class="row">
      <button type="button" disabled={start === undefined} onClick={play}>
        {isPlaying ? "Pause" : atMs === undefined ? "Replay" : "Play"}
      </button>
      {atMs === undefined ? (
        <output>Live{start !== undefined && ` · last fix ${moment(end)}`}</output>
      ) : (
        <>
          <input
            type="range"
            aria-label="Time"
            aria-valuetext={moment(atMs)}
            min={from}
            max={to}
            step={Math.max(1, Math.round((to - from) / 1000))}
            value={atMs}
            onInput={({ currentTarget }) => go({ at: currentTarget.value })}
          />
          <output>{moment(atMs)}</output>
          <div class="row">
            {bound("from", "Replay from", from)}
            {bound("to", "Replay to", to)}
            <select
              aria-label="Speed"
              value={speed}
              onChange={({ currentTarget }) => go({ speed: currentTarget.value })}
            >
              {SPEEDS.map((times) => (
                <option key={times} value={times}>{`${times}×`}</option>
              ))}
            </select>
            <button type="button" onClick={() => go({ at: undefined, from: undefined, to: undefined })}>
              Go live
            </button>
          </div>
        </>
      )}
    </div>
  );
}
