import type { VNode } from "preact";
import { useLayoutEffect, useRef } from "preact/hooks";
import { go, param } from "../model/address.js";
import { notice } from "../model/notices.js";
import { loadFiles } from "../model/uploads.js";
import type { Parts } from "../parts.js";
import { optionsOf } from "../widgets/forms.js";
import { Replay } from "./replay.js";

const SAMPLED_FIXES = 200;

function Colours({ positions, painter }: Parts): VNode {
  void positions.pulse.value;
  const [chosen = "", fields] = [param("colour"), new Set(["speed"])];
  let left = SAMPLED_FIXES;
  for (const { props = {} } of positions.fixes.values()) {
    for (const key of Object.keys(props)) fields.add(key);
    if (--left === 0) break;
  }
  return (
    <>
      <select
        aria-label="Colour by"
        value={chosen}
        onChange={({ currentTarget }) => go({ colour: currentTarget.value || undefined })}
      >
        <option value="">One colour</option>
        {optionsOf([...(chosen ? fields.add(chosen) : fields)])}
      </select>
      <ul id="legend" aria-label="Legend">
        {Array.from(painter.legend.value, ([label, background]) => (
          <li key={label}>
            <i class="swatch" style={{ background }} />
            {label}
          </li>
        ))}
        <li class="quiet">
          <i class="swatch faint" />
          unseen for 5m
        </li>
      </ul>
    </>
  );
}

/** The map, and what lies over it. */
export function Stage(parts: Parts): VNode {
  const { view, editor, catalog } = parts;
  const [stage, picker] = [useRef<HTMLElement>(null), useRef<HTMLInputElement>(null)];
  const load = (files: FileList | null | undefined): Promise<void> => loadFiles([...(files ?? [])], parts, catalog);
  useLayoutEffect(() => {
    stage.current?.prepend(view.element);
    view.map.resize();
    for (const type of ["dragover", "dragleave", "drop"] as const)
      document.addEventListener(type, (event) => {
        event.preventDefault();
        stage.current?.toggleAttribute("data-dropping", type === "dragover");
        if (type === "drop") void load(event.dataTransfer?.files);
      });
  }, []);
  const isAimed = editor.tool.value || (param("tab") === "reports" && param("report") === "nearest");
  return (
    <section id="stage" ref={stage} aria-label="Map" class={isAimed ? "aimed" : undefined}>
      <div id="tools" class="row">
        <button
          type="button"
          aria-pressed={view.hasStreets.value}
          onClick={() => view.showStreets(!view.hasStreets.value)}
        >
          Streets
        </button>
        <button type="button" onClick={() => picker.current?.click()}>
          Load file
        </button>
        <input
          ref={picker}
          type="file"
          multiple
          hidden
          onChange={({ currentTarget }) =>
            load(currentTarget.files).then(() => Object.assign(currentTarget, { value: "" }))
          }
        />
        <Colours {...parts} />
      </div>
      <p id="notice" role="status" class={notice.value.kind} hidden={!notice.value.text}>
        {notice.value.text}
      </p>
      {catalog.fleets.value?.length === 0 && (
        <div id="welcome">
          <h2>No fleets yet</h2>
          <p>Drop a CSV, GPX or Parquet file of tracks on this page, or start a simulated fleet:</p>
          <pre>wakeline simulate --url {location.origin}</pre>
        </div>
      )}
      <Replay {...parts} />
    </section>
  );
}
