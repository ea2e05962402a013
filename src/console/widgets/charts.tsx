import type { VNode } from "preact";
import { clock, duration, speed } from "../format.js";

export interface Span {
  start: number;
  end: number;
  label: string;
}

const MOST_POINTS = 400;
const percent = (share: number): string => `${100 * share}%`;

export function Bars({ bars }: { bars: { label: string; value: number; text: string }[] }): VNode {
  const most = Math.max(...bars.map(({ value }) => value)) || 1;
  return (
    <figure class="bars" aria-label="Chart of the first rows">
      {bars.map(({ label, value, text }, at) => (
        <div key={at}>
          <span>{label}</span>
          <i style={{ width: percent(value / most) }} />
          <span>{text}</span>
        </div>
      ))}
    </figure>
  );
}

/** Lanes of spans and a chart of speed, over one axis of time. */
export function Timeline({
  lanes,
  speeds,
}: {
  lanes: Record<string, Span[]>;
  speeds: [t: number, speed: number][];
}): VNode {
  const [from, to] = [speeds[0][0], speeds[speeds.length - 1][0]];
  const share = (ms: number): number => Math.max(0, Math.min(1, (ms - from) / (to - from || 1)));
  // Each point of the chart is the fastest of its moment, so that no peak is lost.
  const peaks = new Map<number, number>();
  for (const [t, value] of speeds) {
    const x = Math.round(share(t) * MOST_POINTS);
    peaks.set(x, Math.max(value, peaks.get(x) ?? 0));
  }
  const top = Math.max(...peaks.values()) || 1;
  return (
    <figure class="timeline" aria-label="The day">
      {Object.entries(lanes).map(([name, spans]) => (
        <div key={name}>
          <span>{name}</span>
          <div class={`lane ${name}`}>
            {spans.map(({ start, end, label }, at) => (
              <i
                key={at}
                title={`${label}, ${clock(start)}, ${duration(end - start)}`}
                style={{ left: percent(share(start)), width: percent(share(end) - share(start)) }}
              />
            ))}
          </div>
        </div>
      ))}
      <div>
        <span>{speed(top)}</span>
        <svg
          viewBox={`0 -2 ${MOST_POINTS} 104`}
          preserveAspectRatio="none"
          role="img"
          aria-label={`Speed, up to ${speed(top)}`}
        >
          <polyline points={Array.from(peaks, ([x, value]) => `${x},${100 - (100 * value) / top}`).join(" ")} />
        </svg>
      </div>
      <figcaption>
        <span>{clock(from)}</span>
        <span>{clock(to)}</span>
      </figcaption>
    </figure>
  );
}
