import type { VNode } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { counted } from "../format.js";
import { cornersOf, type Draft, type Tool } from "../map/editor.js";
import { drawable } from "../map/shapes.js";
import { go, param } from "../model/address.js";
import { addFence, changeFence } from "../model/fence-edits.js";
import { fenceName } from "../model/fence-names.js";
import { notify, report } from "../model/notices.js";
import type { Parts } from "../parts.js";
import { Delete, Field, Form, optionsOf } from "../widgets/forms.js";

const MOST_LISTED = 50;

function Tools({ editor, verb }: Parts & { verb: string }): VNode[] {
  return (["polygon", "circle"] as Tool[]).map((tool) => (
    <button
      key={tool}
      type="button"
      aria-pressed={editor.tool.value === tool}
      onClick={() => editor.choose(editor.tool.value === tool ? undefined : tool)}
    >
      {verb} {tool}
    </button>
  ));
}

function FenceForm(parts: Parts & Draft): VNode {
  const { db, catalog, editor, layer, fence, opened } = parts;
  const [fleet, nameInput, isNew] = [catalog.fleetName.value, useRef<HTMLInputElement>(null), !opened];
  useEffect(() => nameInput.current?.focus(), []);
  const close = (changed?: string): void => {
    editor.choose(undefined);
    editor.draft.value = undefined;
    catalog.refresh(changed);
  };
  async function save({ name, into = layer, watch }: Record<string, string>): Promise<void> {
    await (opened ? changeFence(db, layer, opened, fence, name) : addFence(db, into, fence, name));
    const isWatched = catalog.watches.value.some((one) => one.fleet === fleet && one.layer === into);
    close(into);
    notify(`Saved ${name}.`);
    if (watch && fleet && !isWatched)
      await db.putWatch(`${fleet.slice(0, 31)}-${into.slice(0, 32)}`, { fleet, layer: into }).catch(report);
  }
  const radius = fence.geometry.type === "Point" && (fence.properties?.radius ?? "");
  return (
    <Form label="Fence" onSubmit={save}>
      <h2>{isNew ? "A new fence" : fenceName(fence)}</h2>
      <Field label="Name">
        <input name="name" ref={nameInput} required defaultValue={isNew ? "" : fenceName(fence)} />
      </Field>
      {isNew && (
        <Field label="Layer">
          <input name="into" required defaultValue={layer} list="layers" />
          <datalist id="layers">{optionsOf(catalog.layers.value.map(({ name }) => name))}</datalist>
        </Field>
      )}
      {radius !== false && (
        <Field label="Radius in metres">
          <input
            type="number"
            min="0"
            step="any"
            value={radius}
            onInput={({ currentTarget: { value } }) =>
              editor.change({ properties: { ...fence.properties, radius: value ? Number(value) : undefined } })
            }
          />
        </Field>
      )}
      {isNew && fleet && (
        <label>
          <input type="checkbox" name="watch" defaultChecked /> Watch {fleet} in this layer
        </label>
      )}
      <p class="quiet">
        {cornersOf(fence.geometry).length > 0
          ? "Drag its handles on the map to reshape it."
          : "This shape is too intricate to drag, but can be drawn anew."}
      </p>
      <div class="row">
        <Tools {...parts} verb="Redraw as" />
      </div>
      <div class="row">
        <button type="submit" class="primary">
          Save
        </button>
        <button type="button" onClick={() => close()}>
          Cancel
        </button>
        {!isNew && (
          <Delete
            what="fence"
            onDelete={() => db.deleteFeature(layer, fence.id as string).then(() => close(layer), report)}
          />
        )}
      </div>
    </Form>
  );
}

function LayerList({ db, catalog, editor, view, layer, search }: Parts & { layer: string; search: string }): VNode {
  const own = catalog.fences.value.get(layer);
  const found = [...(own?.values() ?? [])].filter((fence) => fenceName(fence).toLowerCase().includes(search));
  const toggled = param("toggled")?.split(",") ?? [];
  const toggle = (): void =>
    go({
      toggled:
        (toggled.includes(layer) ? toggled.filter((name) => name !== layer) : [...toggled, layer]).join() || undefined,
    });
  return (
    <details class="card" open={search !== "" || found.length <= 8}>
      <summary>
        <i class="swatch" style={{ background: catalog.colourOf(layer) }} />
        <b>{layer}</b> {own && counted(found.length, "fence")}
      </summary>
      <ul class="list">
        {found.slice(0, MOST_LISTED).map((fence) => (
          <li key={fence.id}>
            <button
              type="button"
              onClick={() => {
                editor.draft.value = { layer, fence, opened: fence };
                view.frame([{ geometry: drawable(fence) }]);
              }}
            >
              {fenceName(fence)}
            </button>
          </li>
        ))}
      </ul>
      {found.length > MOST_LISTED && <p class="quiet">Search to find the others.</p>}
      <div class="row">
        <label>
          <input type="checkbox" checked={catalog.shownLayers.value.includes(layer)} onChange={toggle} /> On the map
        </label>
        <Delete what="layer" onDelete={() => db.deleteLayer(layer).then(() => catalog.refresh(), report)} />
      </div>
    </details>
  );
}

export function Fences(parts: Parts): VNode {
  const [search, setSearch] = useState("");
  const [draft, layers] = [parts.editor.draft.value, parts.catalog.layers.value];
  useEffect(
    () => () => {
      if (parts.editor.tool.peek()) parts.editor.choose(undefined);
      parts.editor.draft.value = undefined;
    },
    [],
  );
  if (draft) return <FenceForm {...parts} {...draft} />;
  return (
    <>
      <div class="row">
        <Tools {...parts} verb="Draw" />
        <input
          type="search"
          placeholder="Search"
          aria-label="Search fences"
          value={search}
          onInput={({ currentTarget }) => setSearch(currentTarget.value)}
        />
      </div>
      {layers.map(({ name }) => (
        <LayerList key={name} {...parts} layer={name} search={search.toLowerCase()} />
      ))}
      {layers.length === 0 && <p class="empty">No fences yet. Draw one, or drop a file of them on the page.</p>}
    </>
  );
}
